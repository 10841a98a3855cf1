"""What can be read off a problem on request: lengths, penalties and scales."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import cast

import torch
from torch import Tensor

from torch_apda._kernels.choice import choose_backend
from torch_apda._problem.block import Blocks
from torch_apda._problem.problem import Problem
from torch_apda._utils import Axes, Named, as_gradient, as_tensor
from torch_apda._variables import (
    EXP_AVG,
    PREVIOUS,
    VALUE,
    Layout,
    PartialSum,
    Primal,
    Term,
    Variable,
)
from torch_apda.functions import L1, L21
from torch_apda.operators.base import spatial_axes_of

_HUGE_STEP = 1e12  # the prox at this step is, near enough, the nearest minimiser


def squared_length(x: Tensor, layout: Layout, fused: bool | None = None) -> Tensor:
    """This rank's partial sum, as a tensor of one entry."""
    return layout.partial_sum(choose_backend(x, fused=fused).squared_norm(x))


def metric_squares(problem: Problem, directions: Primal) -> list[PartialSum]:
    """The partial sums of the squared length of a gradient, or of the like, in the metric."""
    scaled = {x: as_gradient(d, x.metric) for x, d in directions.items()}
    fused = problem.fused
    return [[0.0], *(squared_length(d, x.layout, fused) for x, d in scaled.items())]


def metric_length(problem: Problem, directions: Primal) -> float:
    return math.sqrt(problem.total(metric_squares(problem, directions))[0])


def penalty_sums(
    problem: Problem, blocks: Blocks, point: Callable[[Variable], Tensor] = lambda x: x.value
) -> list[PartialSum]:
    """The penalties at that point. Sets count as 0; the residuals speak for them."""
    sums: list[PartialSum] = [[0.0]]
    for block in blocks:
        values = {x: point(x) for x in block.variables}
        for variable, x in values.items():
            part = variable.constraint
            if part is not None and not part.regularizer._is_set:
                fraction = 1 / problem.ranks.count if part.gathers else variable.layout.fraction
                value = as_tensor(part.regularizer(part.whole(x)) * fraction)
                # Another library's set may reject its own projection, by a rounding error.
                sums.append(value.masked_fill(value == math.inf, 0).reshape(1))
        for term in block.terms:
            sums += block.updates.penalty(term, values)
    return sums


def natural_scales(problem: Problem, blocks: Blocks) -> tuple[float, float]:
    """How far the penalties would move `x`, and with what slope; 0 where they do not say."""
    radius, slope, fused = 0.0, 0.0, problem.fused
    for block in blocks:
        for term in block.terms:
            for dual, image in zip(term.duals, term.forward(block.values()), strict=True):
                lowest = dual.regularizer.prox(image.clone(), _HUGE_STEP)
                square = squared_length(image - lowest, dual.layout, fused)
                distance = math.sqrt(problem.total([square])[0])
                try:
                    drop = float(dual.regularizer(image) - dual.regularizer(lowest))
                except NotImplementedError:
                    drop = 0.0
                (drop,) = problem.total([[drop * dual.layout.fraction]])
                if 0 < distance < math.inf:
                    radius = max(radius, distance / term.norm)
                    slope = max(slope, term.norm * drop / distance if 0 < drop < math.inf else 0)
    return radius, slope


def batch_axes(problem: Problem, variable: Variable, terms: Sequence[Term]) -> Axes:
    """The axes along which the variable holds separate images, counted from the end."""
    shape, spatial = variable.space.shape, problem.spatial_axes(variable)
    axes = {axis - len(shape) for axis in range(len(shape)) if axis not in spatial}
    axes -= set(problem.image_axes(variable))
    for term in terms:
        if spatial_axes_of(term):
            for dual in term.duals:
                ndim = len(dual.layout.shape)
                axes -= {axis - ndim for axis in dual.regularizer._coupled_axes(ndim)}
    return tuple(axis for axis in sorted(axes) if spatial and shape[axis] > 1)


def has_even_slopes(problem: Problem) -> bool:
    """Whether each parameter has a penalty of one weight on all its differences.

    That gives all its pixels' residuals one scale, so no stiff pixel can hide a soft one.
    """
    even = set()
    for term in problem.terms:
        stencil, (norm, _) = term.operator.stencil, term.duals[0].regularizer._without_factor()
        is_plain = stencil and stencil.axes and stencil.gates is None and not norm._tensors()
        if is_plain and type(norm) in (L1, L21) and cast(L1, norm).weight:
            even.update(term.variables)
    return even.issuperset(problem.variables)


def largest_entries(problem: Problem, *groups: Iterable[Tensor]) -> list[float]:
    """The largest modulus in each group of tensors, added up over any ranks."""
    with problem.exact_arithmetic():
        sizes = ([x.abs().max().to(problem.device) for x in each if x.numel()] for each in groups)
        largest = [[torch.stack(each).amax(0, keepdim=True) if each else [0.0]] for each in sizes]
        return [size for (size,) in problem.totals(*largest)]


def widen(entries: Named) -> None:
    """Mark one parameter's state, so that the next set-up converts all of it to double precision.

    That is for extreme units, whose squares would leave the range of single precision. The
    parameters keep their dtype. A `VALUE` in double precision is the mark, in a checkpoint too.
    """
    held = (entries[x.key] for x in (VALUE, PREVIOUS, EXP_AVG) if x.key in entries)
    if (value := next(held, None)) is not None:
        entries[VALUE.key] = value.to(torch.promote_types(value.dtype, torch.float64), copy=True)
