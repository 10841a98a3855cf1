"""The work on one cell of a `Grid`: a primal step, a dual step, and the duality gap.

A step that streams from memory prefetches for the next, so that arithmetic and memory overlap.
"""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from torch_apda.kernels import lanes, spans, stencil
from torch_apda.kernels.grid import COUPLED, ISOTROPIC, Grid
from torch_apda.kernels.lanes import where, widened
from torch_apda.kernels.runtime import element
from torch_apda.kernels.spans import load, prefetch, store
from torch_apda.kernels.stencil import (
    Cell,
    Real,
    Span,
    Vector,
    dot,
    load_dual,
    over_cell,
    store_dual,
)

Pair = tuple[Array, Array]
Primal = tuple[Array, Array | None, Real]  # see `stencil.forward`
Dual = tuple[Array, Array | None, Real]


@element
def _limit(limit: Array, i: Span) -> Real:
    return load(limit, i) if limit.size > 1 else limit[0]


@element
def _clamp(value: Real, low: Real, high: Real) -> Real:
    value = where(value < low, low, value)
    return where(value > high, high, value)


@element
def _boxed(grid: Grid, i: Span, value: Real) -> Real:
    return _clamp(value, _limit(grid.low, i), _limit(grid.high, i))


@over_cell
def copy_dual(grid: Grid, cell: Cell, j: Span, _: None, target: Array, source: Array) -> None:
    store_dual(grid, target, j + cell.start, load_dual(grid, source, j + cell.start))


@over_cell
def primal_step(
    grid: Grid,
    cell: Cell,
    j: Span,
    _: None,
    out: Array,
    now: Pair,
    past: Pair | None,
    y: Array,
    tau: Real,
) -> None:
    """`out = clamp(x - tau (gradient + A^T y))`, where `now = (x, gradient)` is saved in `past`."""
    i = j + cell.start
    x, gradient = load(now[0], i), load(now[1], i)
    moved = x - tau * (gradient + stencil.adjoint(grid, cell, j, y))
    if past is not None:
        store(past[0], i, x)
        store(past[1], i, gradient)
        frontier = i + (cell.length + (cell.ahead or stencil.reach(grid)))
        prefetch(now[0], frontier)
        prefetch(past[0], frontier)
        prefetch(y, i + cell.length)
    store(out, i, _boxed(grid, i, moved))


@element
def _ascended(grid: Grid, cell: Cell, j: Span, primal: Primal, y: Array, sigma: Real) -> Vector:
    old, change = load_dual(grid, y, j + cell.start), stencil.forward(grid, cell, j, primal, sigma)
    return old[0] + change[0], old[1] + change[1], old[2] + change[2]


@element
def _add_square(grid: Grid, cell: Cell, j: Span, vector: Vector, squares: Array) -> Real:
    """The squared length over the channels so far."""
    square = dot(grid, vector, vector) + (load(squares, j) if cell.channel else 0)
    store(squares, j, square)
    return square


@over_cell
def _sum_squares(
    grid: Grid, cell: Cell, j: Span, _: None, primal: Primal, y: Array, sigma: Real, squares: Array
) -> None:
    _add_square(grid, cell, j, _ascended(grid, cell, j, primal, y, sigma), squares)


@element
def _projected(grid: Grid, j: Span, y: Vector, radius: Real, squares: Array) -> Vector:
    if grid.grouping.ndim < ISOTROPIC:
        low = 0 - radius
        return _clamp(y[0], low, radius), _clamp(y[1], low, radius), _clamp(y[2], low, radius)
    length = lanes.sqrt(load(squares, j) if grid.grouping.ndim == COUPLED else dot(grid, y, y))
    factor = where(length > radius, radius / length, 1)
    return factor * y[0], factor * y[1], factor * y[2]


@element
def _commit(grid: Grid, i: Span, new: Vector, y: Array, last: Array | None, push: Real) -> None:
    if last is None:
        # Most duals of L1 sit at their bound, and a line that is not written is not written back.
        if grid.rank.ndim > 1 or lanes.any_of(load(y, i) != new[0]):
            store_dual(grid, y, i, new)
    else:
        old = load_dual(grid, last, i)
        store_dual(grid, last, i, new)
        a, b, c = new[0] - old[0], new[1] - old[1], new[2] - old[2]
        store_dual(grid, y, i, (new[0] + push * a, new[1] + push * b, new[2] + push * c))


@over_cell
def _ascend(
    grid: Grid,
    cell: Cell,
    j: Span,
    _: None,
    primal: Primal,
    dual: Dual,
    sigma: Real,
    squares: Array,
    upcoming: Pair | None,
) -> None:
    (y, last, push), i = dual, j + cell.start
    if upcoming is not None:
        prefetch(upcoming[0], i)
        prefetch(upcoming[1], i)
        for axis in range(grid.rank.ndim - 2):
            prefetch(y, i + (stencil.component(grid, axis) + cell.length))
    moved = _ascended(grid, cell, j, primal, y, sigma)
    _commit(grid, i, _projected(grid, j, moved, _limit(grid.radius, i), squares), y, last, push)


@element
def dual_step(
    grid: Grid,
    number: int,
    primal: Primal,
    dual: Dual,
    sigma: Real,
    squares: Array,
    upcoming: Pair | None,
) -> None:
    """Project `y + sigma A (x + theta (x - previous))`, with `primal = (x, previous, theta)`.

    With `dual = (y, None, _)` the result replaces `y`. With `(y, last, push)` it replaces `last`,
    and `y` runs ahead of it by `push` times the change. `squares` is a segment of scratch space.
    """
    if grid.grouping.ndim == COUPLED:
        _sum_squares(grid, number, None, primal, dual[0], sigma, squares)
    _ascend(grid, number, None, primal, dual, sigma, squares, upcoming)


@element
def _length(grid: Grid, cell: Cell, j: Span, image: Vector, squares: Array) -> Real:
    """The norm that the regularizer weighs. Coupled channels count it once, at the last."""
    if grid.grouping.ndim == COUPLED:
        square = _add_square(grid, cell, j, image, squares)
        return lanes.sqrt(square) if cell.channel == grid.channels - 1 else 0
    if grid.grouping.ndim == ISOTROPIC:
        return lanes.sqrt(dot(grid, image, image))
    return lanes.magnitude(image[0]) + lanes.magnitude(image[1]) + lanes.magnitude(image[2])


@over_cell
def _add_prox_sums(
    grid: Grid, cell: Cell, j: Span, sums: Any, primal: tuple[Array, ...], y: Array, squares: Array
) -> Any:
    gap, moved, along, lead_square, size, dual_size = sums
    (x, parameter, lead), i, one = primal, j + cell.start, np.float32(1)
    if y.size:
        image, dual = stencil.forward(grid, cell, j, (x, None, one), one), load_dual(grid, y, i)
        value = _limit(grid.radius, i) * _length(grid, cell, j, image, squares)
        gap += widened(value - dot(grid, image, dual))
        dual_size += widened(dot(grid, dual, dual))
    here, ahead = widened(load(x, i)), widened(load(lead, i))
    step = widened(load(x, i) - load(parameter, i))
    moved += step * step
    along += step * ahead
    lead_square += ahead * ahead
    size += here * here
    return gap, moved, along, lead_square, size, dual_size


@element
def prox_sums(
    grid: Grid, number: int, primal: tuple[Array, ...], y: Array, squares: Array, sums: Array
) -> None:
    """Fill `sums[number]` as `sweeps.ProxSums`, with `primal = (x, parameter, lead)`."""
    zero = widened(spans.zeros(y))
    found = _add_prox_sums(grid, number, (zero, zero, zero, zero, zero, zero), primal, y, squares)
    for column, parts in enumerate(found):
        sums[number, column] = lanes.total(parts)


@over_cell
def momentum_step(
    grid: Grid, cell: Cell, j: Span, _: None, arrays: tuple[Array, ...], momentum: Real
) -> None:
    """Put `parameter` ahead of the proximal point `x`, and record in `lead` by how much."""
    parameter, previous, gradient, previous_gradient, x, lead = arrays
    i = j + cell.start
    here, point = load(parameter, i), load(x, i)
    ahead = _boxed(grid, i, point + momentum * (point - here + load(lead, i)))
    store(previous, i, here)
    store(previous_gradient, i, load(gradient, i))
    store(parameter, i, ahead)
    store(lead, i, ahead - point)
