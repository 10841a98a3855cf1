"""A kernel's first use on a device: its pass on a miniature, against the plain back end.

A trial has its pass's name, and takes its variant's options. It runs with the kernels and without.
What it returns must agree, and so must the miniature's state.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_apda._kernels.base import Averaging, Averagings
from torch_apda._kernels.triton.miniature import Miniature
from torch_apda._kernels.triton.walk import Variant, Walk
from torch_apda._variables import Primal

Results = Sequence[Any]

_AGREEING_DIGITS = 0.6  # of all that the precision has
_TAU, _SIGMA, _MOMENTUM = 0.3, 0.4, 0.6


def compare(trial: Callable[..., Results], walk: Walk, variant: Variant) -> None:
    """Raise unless the trial's pass gives what plain PyTorch does."""

    def outcome(is_fused: bool) -> list[Tensor]:
        block = Miniature(walk, variant, is_fused)
        results = [*trial(block, *variant.options), *block.state()]
        return [x.cpu().double().flatten() for x in results]

    tolerance = torch.finfo(walk.dtype).eps ** _AGREEING_DIGITS
    for result, reference in zip(outcome(True), outcome(False), strict=True):
        error, size = (result - reference).abs(), reference.abs()
        if not (error <= tolerance * (size + size.mean())).all():
            raise ArithmeticError(f"it differs from plain PyTorch by {error.max():.2g}")


def secant(block: Miniature) -> Results:
    return [sum(block.updates.secant())]


def primal_dual(block: Miniature) -> Results:
    block.updates.primal_dual(_TAU, _SIGMA, _MOMENTUM)
    return []


def sweep(block: Miniature, measure: bool) -> Results:
    """Once in two launches with a wide halo, and once from the momentum."""
    found: list[Any] = []
    for ages in (range(max(block.walk.reach, 2)), range(5, 7)):
        averaged = None if measure else {x: x.gradient for x in block.variables}
        sums = block.updates.sweep(_TAU, _SIGMA, ages, averaged)
        found += [*block.updates.proximal_points().values(), *([sums] if measure else [])]
    return found


def extrapolate(block: Miniature) -> Results:
    block.updates.extrapolate(_MOMENTUM, _points(block))
    return []


def moment_sums(block: Miniature) -> Results:
    return block.updates.moment_sums(_averagings(block))


def moment_step(block: Miniature) -> Results:
    if not block.is_fused:
        moment_sums(block)
    block.updates.moment_step(_averagings(block), _SIGMA, 2)
    return []


def ascend(block: Miniature) -> Results:
    (term,) = block.terms
    return block.updates.ascend(term, [term.duals[0].value], _points(block), _SIGMA)


def penalty(block: Miniature) -> Results:
    return block.updates.penalty(block.terms[0], _points(block))


def gap_and_size(block: Miniature) -> Results:
    return [block.updates.gap(block.terms[0], _points(block))]


def _points(block: Miniature) -> Primal:
    return {x: block.random(*x.value.shape) for x in block.variables}


def _averagings(block: Miniature) -> Averagings:
    """The members differ in every field, and no two fields are alike."""
    (x,), fields = block.variables, range(len(Averaging._fields))
    return {
        x: [Averaging(*(1 / (2 + k + field) for field in fields)) for k in range(len(x.members))]
    }
