"""A kernel's first use on a device: its pass on a miniature, against the plain back end.

A trial has its pass's name, and takes its variant's options. It runs with the kernels and without.
What it returns must agree, and so must the miniature's state.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_apda.backends.base import Averaging, Averagings
from torch_apda.backends.triton.miniature import Miniature, MiniatureGroups, MiniatureNetwork
from torch_apda.backends.triton.walk import Variant, Walk
from torch_apda.model import Primal

Results = Sequence[Any]

_AGREEING_DIGITS = 0.6  # of all that the precision has
_HUGE_STEP = 1e15  # from zero, a dual step this long ends at a subgradient


def compare(trial: Callable[..., Results], walk: Walk, variant: Variant) -> None:
    """Raise unless the trial's pass gives what plain PyTorch does."""

    def outcome(is_fused: bool) -> list[Tensor]:
        kind: Any = MiniatureNetwork if variant.members else Miniature
        block = (MiniatureGroups if walk.plan.group_span else kind)(walk, variant, is_fused)
        results = [*trial(block, *variant.options), *block.state()]
        return [x.cpu().double().flatten() for x in results]

    tolerance = torch.finfo(walk.dtype).eps ** _AGREEING_DIGITS
    for result, reference in zip(outcome(True), outcome(False), strict=True):
        error, size = (result - reference).abs(), reference.abs()
        if not (error <= tolerance * (size + size.mean())).all():
            raise ArithmeticError(f"it differs from plain PyTorch by {error.max():.2g}")


def secant(block: Miniature) -> Results:
    parts: list[Any] = [block.updates.secant(wide) for wide in (False, True)]
    return [*map(sum, parts)]


def primal_dual(block: Miniature) -> Results:
    block.updates.primal_dual(0.3, 0.4, 0.6)
    return []


def sweep(block: Miniature, measure: bool) -> Results:
    """Once in two launches with a wide halo, and once from the momentum."""
    found: list[Any] = []
    for ages in (range(max(block.walk.reach, 2)), range(5, 7)):
        averaged = None if measure else {x: x.gradient for x in block.variables}
        sums = block.updates.sweep(0.3, 0.4, ages, averaged)
        found += [*block.updates.proximal_points().values(), *[sums] * measure]
    return found


def extrapolate(block: Miniature) -> Results:
    block.updates.extrapolate(0.6, _points(block))
    return []


def moment_sums(block: Miniature) -> Results:
    return block.updates.moment_sums(_averagings(block))


def moment_step(block: Miniature) -> Results:
    if not block.is_fused:
        moment_sums(block)
    block.updates.moment_step(_averagings(block), 0.4, 2)
    return []


def ascend(block: Miniature) -> Results:
    (term,) = block.terms
    return block.updates.ascend(term, [term.duals[0].value], _points(block), 0.4)


def adjoint(block: Miniature) -> Results:
    (term,) = block.terms
    return block.updates.adjoint(term, [term.duals[0].value])


def penalty(block: Miniature) -> Results:
    return block.updates.penalty(block.terms[0], _points(block))


def gap_and_size(block: Miniature) -> Results:
    return [block.updates.gap(block.terms[0], _points(block))]


def loss(block: Miniature, has_gradient: bool) -> Results:
    (term,), points = block.terms, _points(block)
    y = torch.zeros_like(term.duals[0].value)
    if block.is_fused:
        (x,) = points.values()
        return [block.term_passes().loss(x, y if has_gradient else None), y]
    subgradient = block.updates.ascend(term, [y], points, _HUGE_STEP) if has_gradient else [y]
    return [*block.updates.penalty(term, points), *subgradient]


def scaled_adjoint(block: Miniature) -> Results:
    y, outer = block.terms[0].duals[0].value, block.random(low=2, high=3)
    if block.is_fused:
        return block.term_passes().adjoint(y, [block.variables[0].value], outer)
    return [x * outer for x in adjoint(block)]


def _points(block: Miniature) -> Primal:
    return {x: block.random(*x.value.shape) for x in block.variables}


def _averagings(block: Miniature) -> Averagings:
    return {
        x: [
            Averaging(0.3 + k % 5 / 20, 0.1 + k % 3 / 10, 0.2, 0.1 + k % 2 / 2, 0.7, 0.1)
            for k in range(len(x.members))
        ]
        for x in block.variables
    }
