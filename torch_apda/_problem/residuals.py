"""The residuals of the optimality conditions, at the last point whose gradient is known.

They come from the conditions themselves, not from the last step, so a step that has shrunk to
nothing cannot pass for convergence. Each image of a batch is judged on its own scale too, and no
scale is taken from `x` where the slopes give a smaller one: an offset or a hot pixel inflates `x`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_apda._problem.block import Blocks
from torch_apda._problem.problem import Problem
from torch_apda._problem.progress import Progress
from torch_apda._problem.readouts import batch_axes, natural_scales, squared_length
from torch_apda._utils import Axes, as_gradient, as_step, squared_modulus, sum_dtype
from torch_apda._variables import Dual, Layout, Term, Variable, Vector
from torch_apda._variables.variable import Proximal
from torch_apda.operators.base import spatial_axes_of

_MOST_FORGIVEN = 5e-4  # rounding excuses a relative residual up to this, and no more
_VANISHED = 8.0  # units of roundoff
_LEAST_UNABSORBED = 1e-6  # of the slope; a linear loss has no curvature to go by
_RESOLVED = 1e7  # units of roundoff, in a move from which a small residual can be read
_FAINT = 0.01  # a slope that is this much of another still sets a scale
_RANGE = 3.0  # differences count up to this many times the distance that the gradients move x


class Residuals(NamedTuple):
    """How far the two optimality conditions are from holding, each relative to its own terms."""

    primal: float
    dual: float


class _Lengths(NamedTuple):
    """Lengths for each image of one variable, in the metric."""

    size: NDArray
    slope: NDArray  # the larger of |grad f| and |A^T y|
    unit: NDArray  # a length in the metric, times this, is one in the variable's own units


def _squares(x: Tensor, layout: Layout, batch: Axes) -> Tensor:
    """This rank's partial sum of the squared length of each image."""
    if not batch:
        return squared_length(x, layout)
    others = [axis for axis in range(-x.ndim, 0) if axis not in batch]
    squares = squared_modulus(x).sum(others, keepdim=True).to(sum_dtype(x.device))
    if layout.axis is not None and (axis := layout.axis - len(layout.shape)) in batch:
        start, length = layout.extent()
        after = layout.shape[axis] - start - length
        squares = torch.nn.functional.pad(squares, [0, 0] * (-axis - 1) + [start, after])
    return layout.partial_sum(squares.flatten())


def _lengths(problem: Problem, squares: Vector) -> list[NDArray]:
    return [np.sqrt(total) for total in problem.totals(*([square] for square in squares))]


def _relative(
    error: NDArray,
    noise: NDArray,
    most_noise: NDArray,
    scale: NDArray,
    effect: NDArray | float = 0.0,
) -> NDArray:
    """The worst of `error / scale`: less the rounding that is forgiven, and less the most.

    Rounding is forgiven while it is small beside the scale, or beside the penalty's `effect`.
    """
    forgiven = np.minimum(noise, _MOST_FORGIVEN * np.maximum(scale, effect))
    excess = np.stack([error - forgiven, error - most_noise])
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(excess <= 0, 0.0, excess / scale)
    return np.nan_to_num(ratios, nan=math.inf, posinf=math.inf).max(1)


def assess(
    problem: Problem, blocks: Blocks, progress: Progress, stiffest: float
) -> tuple[Residuals, float]:
    """The residuals, and the larger one less all that rounding could explain.

    `stiffest` is the most curvature that rounding may meet; steps near the end see far less.
    """
    terms = [term for block in blocks for term in block.terms]
    batches = {x: batch_axes(problem, x, block.terms) for block in blocks for x in block.variables}
    duals = [(term, dual) for term in terms for dual in term.duals]
    primal, lengths, steepest = _primal(problem, blocks, batches, progress, stiffest)
    owners = {x.parameter: x for x in batches if not x.is_field}
    for field in [x for x in batches if x.is_field]:  # it may vanish; its image does not
        found = lengths[field]
        image_size = _each(lengths[owners[field.parameter]].size, len(found.size))
        lengths[field] = found._replace(size=np.hypot(found.size, image_size))
    # x is rounded at its own size, and at that of the two terms that cancel in its step.
    step_noise = 4 * problem.roundoff * min(progress.tau * steepest, progress.longest_step())
    points = {variable: variable.previous for variable in batches}
    images = [image for term in terms for image in term.forward(points)]
    dual = np.zeros(2)
    for (term, term_dual), image in zip(duals, images, strict=True):
        variable = term.variables[0]
        is_by_image = spatial_axes_of(term)
        batch, found = batches[variable], lengths[variable]
        if not (batch and is_by_image):
            batch, found = (), _joined([lengths[other] for other in term.variables])
        noise = step_noise / math.sqrt(len(found.size))
        dual = np.maximum(
            dual, _dual(problem, term, term_dual, image, batch, found, progress, noise)
        )
    return Residuals(float(primal[0]), float(dual[0])), float(max(primal[1], dual[1]))


def _each(sizes: NDArray, count: int) -> NDArray:
    """The sizes of `count` images: these, if they are as many, or else equal parts."""
    return sizes if len(sizes) == count else np.full(count, np.linalg.norm(sizes) / count**0.5)


def _joined(parts: Sequence[_Lengths]) -> _Lengths:
    size, slope, unit = (np.concatenate(column) for column in zip(*parts, strict=True))
    size, slope = (np.linalg.norm(x * unit, axis=0, keepdims=True) for x in (size, slope))
    return _Lengths(size, slope, np.ones(1))


def _primal(
    problem: Problem,
    blocks: Blocks,
    batches: dict[Variable, Axes],
    progress: Progress,
    stiffest: float,
) -> tuple[NDArray, dict[Variable, _Lengths], float]:
    """The residual of `0 in grad f + A^T y + dh`, each variable's scales, and the steepest term."""

    def by_image(x: Variable, values: Tensor, scaled: Any = as_gradient) -> Tensor:
        return _squares(scaled(values, x.metric), x.layout, batches[x])

    smoothness = progress.trusted_smoothness
    directions = {x: x.previous_gradient for x in batches}
    sizes = {x: by_image(x, x.previous, as_step) for x in batches}
    adjoints, dual_squares = {x: torch.zeros_like(sizes[x]) for x in batches}, []
    for updates, term in [(block.updates, term) for block in blocks for term in block.terms]:
        # Lengths are kept by term, since terms may cancel.
        parts = updates.adjoint(term, [dual.value for dual in term.duals])
        for x, part in zip(term.variables, parts, strict=True):
            adjoints[x] += by_image(x, part)
            directions[x] = directions[x] + part
        for dual in term.duals:
            y = as_step(dual.value, dual.metric)
            if term.shrinks and term.variables[0].layout.axis == dual.layout.axis:
                y = as_gradient(y, term.variables[0].metric)
            dual_squares.append(_squares(y, dual.layout, ()) * term.norm**2)
    squares = []
    for x in batches:
        unit = torch.ones_like(sizes[x]) / problem.ranks.count
        if x.metric is not None:
            share = len(unit) / max(x.space.shape.numel(), 1)
            unit = by_image(x, torch.ones_like(x.value.real)) * share
        squares += [sizes[x], by_image(x, x.previous_gradient) * bool(x.rate), adjoints[x], unit]
    found = _lengths(problem, [*squares, *dual_squares])
    *columns, units = (found[k : len(squares) : 4] for k in range(4))
    image_sizes, loss_slopes, image_adjoints = columns
    size, loss_slope, adjoint = (math.hypot(*np.concatenate(x).tolist()) for x in columns)
    size = max(size, progress.least_x_norm())
    bound = max([0.0, *(float(x[0]) for x in found[len(squares) :])])  # on |A^T y|
    slope = max(loss_slope, adjoint, bound * _FAINT)
    # Where the gradient and A^T y both vanish at the optimum, something else must set the scale.
    rounding = _VANISHED * problem.storage_roundoff
    if not bound or slope <= rounding * smoothness * size:
        robust = _robust_size(problem, list(batches), progress)
        is_idle = not bound
        if bound and slope <= rounding * smoothness * robust:
            radius, strength = natural_scales(problem, blocks)
            is_idle = radius <= rounding * robust and not 0 < strength * _FAINT < bound
        if is_idle:
            slope = max(slope, min(smoothness * robust * _FAINT, progress.peak_gradient_norm))

    if any(x.constraint and x.constraint.regularizer._is_set for x in batches):
        # A set may absorb any slope, which then says nothing about the error in other directions.
        unabsorbed = max(10 * adjoint, bound * _FAINT, smoothness * size * _FAINT)
        slope = min(slope, max(unabsorbed, _LEAST_UNABSORBED * slope))

    errors = []
    for x, direction in directions.items():
        if x.constraint is not None and slope:
            direction = _through_constraint(
                x, x.constraint, direction, progress, (size or 1.0) / slope
            )
        errors.append(by_image(x, direction) * bool(x.rate))
    image_errors = _lengths(problem, errors)
    noise, most = (2 * problem.storage_roundoff * x for x in (smoothness, stiffest))
    error = np.linalg.norm(np.concatenate(image_errors), axis=0, keepdims=True)
    whole = np.array([size])
    absorbed = 2 * problem.storage_roundoff * loss_slope
    worst = _relative(error, noise * whole + absorbed, most * whole + absorbed, np.array([slope]))
    lengths = {}
    has_terms = {x for block in blocks for term in block.terms for x in term.variables}
    for k, variable in enumerate(batches):
        floor = np.minimum(smoothness * image_sizes[k], slope) * _FAINT + 1e-5 * slope
        image_slope = np.maximum(np.maximum(loss_slopes[k], image_adjoints[k]), floor)
        is_all = len(batches) == 1 and not batches[variable]
        if is_all or variable.is_field:
            image_slope = np.full_like(image_slope, slope)
        lengths[variable] = _Lengths(whole if is_all else image_sizes[k], image_slope, units[k])
        if variable in has_terms and not variable.is_field:
            each = lengths[variable].size
            own = _relative(image_errors[k], noise * each, most * each, image_slope)
            worst = np.maximum(worst, own)
    return worst, lengths, max(loss_slope, bound)


def _robust_size(problem: Problem, variables: list[Variable], progress: Progress) -> float:
    """`|x|`, with a few huge entries cut down towards the rest."""
    squares = []
    for x in variables:
        sizes = x.layout.gathered(as_step(x.previous, x.metric)).abs()
        for _ in range(4):
            sizes = torch.minimum(sizes, 10 * sizes.mean())
        squares.append(squared_length(x.layout.local(sizes), x.layout))
    return max(math.sqrt(problem.total(squares)[0]), progress.least_x_norm() / 1000)


def _through_constraint(
    variable: Variable, constraint: Proximal, direction: Tensor, progress: Progress, longest: float
) -> Tensor:
    """What is left of `direction` once the constraint has pushed back.

    A longer step would hide whatever distance remains to an edge, and a shorter one lose digits.
    """
    if_linear = max(100 * progress.tau, torch.finfo(variable.value.dtype).eps * _RESOLVED * longest)
    step: float | Tensor = min(
        longest, 10 / progress.trusted_smoothness if progress.trusted_smoothness else if_linear
    )
    step = step if variable.metric is None else variable.metric * step
    x = variable.previous
    return (x - constraint.prox(x - step * direction, step)) / step


def _dual(
    problem: Problem,
    term: Term,
    dual: Dual,
    image: Tensor,
    batch: Axes,
    lengths: _Lengths,
    progress: Progress,
    step_noise: float,
) -> NDArray:
    """The distance of `y` from its own dual step, in the units of `A x`."""
    squares = [_squares(x, dual.layout, batch) for x in (image, dual.value)]
    length, dual_size = _lengths(problem, squares)
    size, slope = lengths.size * lengths.unit, lengths.slope * lengths.unit
    size = np.maximum(size, 1e-3 * progress.least_x_norm() * lengths.unit)
    scale = np.maximum(length, 1e-3 * term.norm * size)
    compliance = (
        _RANGE / progress.trusted_smoothness if progress.trusted_smoothness else 100 * progress.tau
    )
    reach = term.norm * slope * compliance
    scale = np.where(reach > 0, np.minimum(scale, reach), scale)
    dual_scale = np.where(dual_size > 0, dual_size, slope / lengths.unit**2 / term.norm)
    sigma = np.where(dual_scale > 0, dual_scale, 1.0) / np.where(scale > 0, scale, 1.0)
    step: float | Tensor = float(sigma[0])
    if batch:
        shape = [dual.layout.shape[a] if a in batch else 1 for a in range(-image.ndim, 0)]
        step = torch.from_numpy(sigma).view(shape).to(image.dtype.to_real()).to(image.device)
        step = dual.layout.local(step)
    ascended = dual.ascended(dual.value, image, step)
    (change,) = _lengths(problem, [_squares(ascended - dual.value, dual.layout, batch)])
    noise = term.norm * (2 * problem.storage_roundoff * size + step_noise * lengths.unit)
    return _relative(change / sigma, noise, noise, scale, reach / _RANGE)
