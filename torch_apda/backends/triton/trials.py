"""The first use of each kernel on a device: a pass on a miniature, against the plain back end.

A trial runs twice, and returns what is to be compared: with the kernels on the device, and
without them on the CPU. Its options are those that make Triton compile another kernel.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_apda.backends import plain_splitting
from torch_apda.backends.base import Averaging, Frequencies, SpectralModel, Split
from torch_apda.backends.fused.grid import Coefficient
from torch_apda.backends.triton.miniature import Miniature
from torch_apda.backends.triton.passes import TermPasses
from torch_apda.backends.triton.records import CURVATURE
from torch_apda.backends.triton.spectral import SpectralPasses
from torch_apda.backends.triton.trust import holds
from torch_apda.backends.triton.walk import Variant, Walk
from torch_apda.model.variable import MEAN_GRADIENT

Trial = Callable[..., list[Any]]  # of a miniature, whether to use the kernels, and the options

_AGREEING_DIGITS = 0.6  # of all that the precision has
_HUGE_STEP = 1e15  # from zero, a dual step this long ends at a subgradient


def agrees(passes: Any, name: str, *options: Any) -> bool:
    """Whether the pass of that name may run, as `passes` now stand."""
    trial: Trial
    if isinstance(passes, SpectralPasses):
        trial, variant, options = _spectral, passes.variant(*options), (name,)
    elif isinstance(passes, TermPasses):
        metrics = [x for x in options if isinstance(x, Tensor)]
        options = tuple(x for x in options if isinstance(x, bool))
        trial, variant, options = _term, passes.variant(*metrics), (name, *options)
    else:
        has_dual, variant = passes.threshold_dual is not None, passes.variant()
        trial, options = _block, (name, has_dual, *options)
        if name.startswith("moment"):
            slots = passes.tables.slots if passes.tables else 0
            trial, options = _moments, (name, has_dual, passes.variable.keeps_gradient, slots)
    return _agrees(passes.walk, variant, trial, options)


def basics_agree(flat: Walk) -> bool:
    """Whether the simplest of the kernels that add up works on the walk's device."""
    return _agrees(flat, flat.variant([Coefficient(1.0)] * 4), _block, ("secant", False))


def _agrees(walk: Walk, variant: Variant, trial: Trial, options: tuple[Any, ...]) -> bool:
    check = partial(_compare, walk, variant, trial, options)
    return holds(walk.device, (variant, options), f"Triton's {options[0]} kernel", check)


def _compare(walk: Walk, variant: Variant, trial: Trial, options: tuple[Any, ...]) -> None:
    found = trial(Miniature(walk, variant, walk.device), True, *options)
    with torch.autocast("cpu", enabled=False):
        expected = trial(Miniature(walk, variant, torch.device("cpu")), False, *options)
    tolerance = torch.finfo(walk.dtype).eps ** _AGREEING_DIGITS
    for result, reference in zip(found, expected, strict=True):
        result, reference = (x.cpu().double().flatten() for x in (result, reference))
        error, size = (result - reference).abs(), reference.abs()
        if not (error <= tolerance * (size + size.mean())).all():
            raise ArithmeticError(f"it differs from plain PyTorch by {error.max():.2g}")


def _block(
    block: Miniature, is_fused: bool, name: str, has_threshold_dual: bool, flag: bool = False
) -> list[Any]:
    block.build(has_threshold_dual)
    passes: Any = block.block_passes() if is_fused else block.plain()
    points = {x: block.random(*x.value.shape) for x in block.variables}
    found = []
    if name == "secant":
        sums = [passes.secant(wide) for wide in (False, True)]
        found = sums if is_fused else [*map(sum, sums)]
    elif name == "primal_dual":
        passes.primal_dual(0.3, 0.4, 0.6)
    elif name == "extrapolate":
        passes.extrapolate(0.6, points)
    elif name == "sweep":  # once with the widest halo, and once from the momentum
        for ages in (range(max(2 * block.walk.reach - 1, 2)), range(5, 7)):
            sums = passes.sweep(0.3, 0.4, ages, flag)
            found += [*passes.proximal_points().values(), *[sums] * flag]
    elif name == "split":
        box_dual = block.random(*block.variables[0].value.shape) if flag else None
        sigmas = [0.4 + index for index in range(len(block.terms))]
        found = [
            *passes.split(Split(points, sigmas, 1.8, box_dual, 0.7)).values(),
            *[box_dual] * flag,
        ]
        for term in block.terms:  # the kernels' scratch
            del term.duals[0].buffers["ahead"]
    return found + block.state()


def _moments(
    block: Miniature,
    is_fused: bool,
    name: str,
    has_threshold_dual: bool,
    keeps_gradient: bool,
    members: int,
) -> list[Any]:
    block.build(has_threshold_dual, (MEAN_GRADIENT,) * keeps_gradient, members)
    (variable,), plain = block.variables, block.plain()
    averagings = [
        Averaging(0.3 + k % 5 / 20, 0.1 + k % 3 / 10, 0.2, 0.1 + k % 2 / 2, 0.7, 0.1)
        for k in range(len(variable.members))
    ]
    if name == "moment_sums":
        if is_fused:
            return [block.block_passes().moment_sums(averagings)]
        return plain.moment_sums({variable: averagings})
    if is_fused:
        block.block_passes().moment_step(averagings, 0.4, 2)
    else:
        plain.moment_sums({variable: averagings})
        plain.moment_step({variable: averagings}, 0.4, 2)
    return block.state()


def _term(block: Miniature, is_fused: bool, name: str, flag: bool = False) -> list[Any]:
    block.build()
    (term,), plain, passes = block.terms, block.plain(), block.term_passes()
    values = {x: x.value for x in block.variables}
    xs, y, metric = [*values.values()], term.duals[0].value, term.duals[0].metric
    if name == "ascend":
        return (
            [passes.ascend(y, xs, 0.4, metric)]
            if is_fused
            else [*plain.ascend(term, [y], values, 0.4)]
        )
    if name == "adjoint":
        outer = block.random() if flag else None
        if is_fused:
            return [*passes.adjoint(y, xs, outer)]
        return [x if outer is None else x * outer for x in plain.adjoint(term, [y])]
    if name == "gap_and_size":
        return [passes.gap_and_size(y, xs, metric) if is_fused else plain.gap(term, values)]
    if not is_fused:
        subgradient = plain.ascend(term, [torch.zeros_like(y)], values, _HUGE_STEP)
        return [*plain.penalty(term, values), *subgradient[:flag]]
    if name == "penalty":
        return [passes.penalty(xs)]
    return [passes.loss(xs[0], y if flag else None), *[y] * flag]


def _spectral(block: Miniature, is_fused: bool, name: str) -> list[Any]:
    rows, length = block.shape
    frequencies = Frequencies(*(block.random(size, low=0.1) for size in (rows, length, length)))
    model = SpectralModel(frequencies, block.coefficient(CURVATURE, 0.6, block.shape), 0.1, 0.3)
    step, force, start = (block.random(rows, length) for _ in range(3))
    passes: Any = SpectralPasses(block.walk) if is_fused else plain_splitting
    if name == "spectral_sums":
        return [passes.spectral_sums(model, step, force, start)]
    passes.spectral_step(model, step, force, (0.7, 0.2), 1.8)
    return [step]
