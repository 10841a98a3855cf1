"""The work on one cell of a `Grid`: a primal step, a dual step, and the duality gap.

Indices are unsigned, which spares Numba's check for negative ones and lets the loops vectorise.
Vectors have three components, from the last axis backwards; the compiler drops the unused ones.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import int32, uint64
from numpy import ndarray as Array

from torch_apda.kernels.grid import COUPLED, ISOTROPIC, SEGMENT, Grid
from torch_apda.kernels.runtime import element, loop, summing_loop

Real = Any  # a scalar of the arrays' dtype; a Python float would widen float32 arithmetic
Index = Any
Vector = tuple[Real, Real, Real]

_ONE = uint64(1)
_ZERO = np.float32(0)


class Cell(NamedTuple):
    start: Index
    length: Index
    first: Any  # the value in `grid.columns` at the start of a row, or -1 if the cell has none
    last: Any  # likewise at the end of a row
    top: Any  # entries before this one have no row above
    bottom: Any  # entries from this one on have no row below
    back: Index  # the strides to the neighbouring planes, 0 where there is none
    ahead: Index


@element
def _channels(grid: Grid) -> int:
    return grid.channels if grid.grouping.ndim == COUPLED else 1


@element
def locate(grid: Grid, number: int, channel: int) -> Cell:
    width, height, planes = uint64(grid.width), uint64(grid.height), uint64(grid.planes)
    plane, tile = divmod(uint64(number), uint64(grid.tiles))
    row, column = tile * uint64(grid.stack), uint64(0)
    if grid.segments > 1:
        row, column = tile // uint64(grid.segments), tile % uint64(grid.segments) * uint64(SEGMENT)
    level = plane % uint64(grid.depth)
    if _channels(grid) > 1:
        plane += (plane // planes * uint64(grid.channels - 1) + uint64(channel)) * planes
    rows, span = min(uint64(grid.stack), height - row), min(uint64(SEGMENT), width - column)
    return Cell(
        (plane * height + row) * width + column,
        rows * span,
        int32(-1 if column else 0),
        int32(np.int64(span) - 1 if column + span == width else -1),
        int32(uint64(0) if row else span),
        int32((rows if row + rows < height else rows - _ONE) * span),
        width * height if level else uint64(0),
        width * height if level + _ONE < uint64(grid.depth) else uint64(0),
    )


@element
def _offset(grid: Grid, limit: Array, cell: Cell) -> Index:
    return cell.start if limit.size == grid.size else uint64(0)


@element
def _component(grid: Grid, axis: int) -> Index:
    """Where the dual component of an axis, counted from the last, begins."""
    return uint64(max(grid.rank.ndim - 2 - axis, 0) * grid.size)


@element
def _load(grid: Grid, y: Array, i: Index) -> Vector:
    return (
        y[_component(grid, 0) + i],
        y[_component(grid, 1) + i] if grid.rank.ndim > 2 else _ZERO,
        y[_component(grid, 2) + i] if grid.rank.ndim > 3 else _ZERO,
    )


@element
def _store(grid: Grid, y: Array, i: Index, vector: Vector) -> None:
    y[_component(grid, 0) + i] = vector[0]
    if grid.rank.ndim > 2:
        y[_component(grid, 1) + i] = vector[1]
    if grid.rank.ndim > 3:
        y[_component(grid, 2) + i] = vector[2]


@element
def _dot(grid: Grid, a: Vector, b: Vector) -> Real:
    total = a[0] * b[0]
    if grid.rank.ndim > 2:
        total += a[1] * b[1]
    if grid.rank.ndim > 3:
        total += a[2] * b[2]
    return total


@element
def _extrapolated(x: Array, previous: Array | None, theta: Real, i: Index) -> Real:
    if previous is None:
        return x[i]
    return x[i] + theta * (x[i] - previous[i])


@element
def _forward(
    grid: Grid, cell: Cell, j: Index, x: Array, previous: Array | None, theta: Real, scales: Vector
) -> Vector:
    """The operator at one entry of `x + theta (x - previous)`, each component times its scale."""
    i = cell.start + j
    here = _extrapolated(x, previous, theta, i)
    if grid.rank.ndim == 1:
        return scales[0] * here, _ZERO, _ZERO
    right = _extrapolated(x, previous, theta, i + _ONE) if grid.columns[j] != cell.last else here
    has_below = grid.rank.ndim > 2 and int32(j) < cell.bottom
    below = _extrapolated(x, previous, theta, i + uint64(grid.width)) if has_below else here
    beyond = _extrapolated(x, previous, theta, i + cell.ahead) if grid.rank.ndim > 3 else here
    return scales[0] * (right - here), scales[1] * (below - here), scales[2] * (beyond - here)


@element
def _scales(grid: Grid, factor: Real) -> Vector:
    return factor * grid.scales[0], factor * grid.scales[1], factor * grid.scales[2]


@element
def _clamp(value: Real, low: Real, high: Real) -> Real:
    value = low if value < low else value
    return high if value > high else value


@element
def _copy(target: Array, source: Array, start: Index, length: Index) -> None:
    for j in range(length):
        target[start + j] = source[start + j]


@element
def remember(
    grid: Grid, number: int, x: Array, gradient: Array, previous: Array, previous_gradient: Array
) -> None:
    for channel in range(_channels(grid)):
        cell = locate(grid, number, channel)
        for j in range(cell.length):
            previous[cell.start + j] = x[cell.start + j]
            previous_gradient[cell.start + j] = gradient[cell.start + j]


@element
def copy_dual(grid: Grid, number: int, target: Array, source: Array) -> None:
    for channel in range(_channels(grid)):
        cell = locate(grid, number, channel)
        for axis in range(max(grid.rank.ndim - 1, 1)):
            _copy(target, source, _component(grid, axis) + cell.start, cell.length)


@element
def primal_step(
    grid: Grid, number: int, out: Array, x: Array, gradient: Array, y: Array, tau: Real
) -> None:
    """`out = clamp(x - tau (gradient + A^T y))`. An empty `y` stands for no penalty."""
    across, vertical, deep = grid.scales[0], grid.scales[1], grid.scales[2]
    y0, y1, y2 = _component(grid, 0), _component(grid, 1), _component(grid, 2)
    for channel in range(_channels(grid)):
        cell = locate(grid, number, channel)
        low, high = _offset(grid, grid.low, cell), _offset(grid, grid.high, cell)
        back, ahead = deep if cell.back else _ZERO, deep if cell.ahead else _ZERO
        for j in range(cell.length):
            i = cell.start + j
            if grid.rank.ndim == 1:
                pull = y[i] if y.size else _ZERO
            else:
                inflow = y[y0 + i - _ONE] if grid.columns[j] != cell.first else _ZERO
                pull = across * (inflow - (y[y0 + i] if grid.columns[j] != cell.last else _ZERO))
            if grid.rank.ndim > 2:
                inflow = y[y1 + i - uint64(grid.width)] if int32(j) >= cell.top else _ZERO
                pull += vertical * (inflow - (y[y1 + i] if int32(j) < cell.bottom else _ZERO))
            if grid.rank.ndim > 3:
                pull += back * y[y2 + i - cell.back] - ahead * y[y2 + i]
            moved = x[i] - tau * (gradient[i] + pull)
            out[i] = _clamp(moved, grid.low[low + j], grid.high[high + j])


@element
def _ascended(grid: Grid, y: Array, i: Index, change: Vector) -> Vector:
    old = _load(grid, y, i)
    return old[0] + change[0], old[1] + change[1], old[2] + change[2]


@element
def _shrunk(vector: Vector, square: Real, radius: Real) -> Vector:
    length = np.sqrt(square)
    factor = radius / length if length > radius else np.float32(1)
    return factor * vector[0], factor * vector[1], factor * vector[2]


@element
def _commit(grid: Grid, i: Index, new: Vector, y: Array, last: Array | None, push: Real) -> None:
    if last is None:
        # Most duals of L1 sit at their bound, and a line that is not written is not written back.
        if grid.rank.ndim > 1 or y[i] != new[0]:
            _store(grid, y, i, new)
    else:
        old = _load(grid, last, i)
        _store(grid, last, i, new)
        a, b, c = new[0] - old[0], new[1] - old[1], new[2] - old[2]
        _store(grid, y, i, (new[0] + push * a, new[1] + push * b, new[2] + push * c))


@element
def dual_step(
    grid: Grid,
    number: int,
    primal: tuple[Array, Array | None, Real],
    dual: tuple[Array, Array | None, Real],
    sigma: Real,
    squares: Array,
) -> None:
    """Project `y + sigma A (x + theta (x - previous))`, with `primal = (x, previous, theta)`.

    With `dual = (y, None, _)` the result replaces `y`. With `(y, last, push)` it replaces `last`,
    and `y` runs ahead of it by `push` times the change. `squares` is a segment of scratch space.
    """
    (x, previous, theta), (y, last, push) = primal, dual
    scales = _scales(grid, sigma)
    if grid.grouping.ndim == COUPLED:
        squares[:] = 0
        for channel in range(_channels(grid)):
            cell = locate(grid, number, channel)
            for j in range(cell.length):
                change = _forward(grid, cell, j, x, previous, theta, scales)
                moved = _ascended(grid, y, cell.start + j, change)
                squares[j] += _dot(grid, moved, moved)
    for channel in range(_channels(grid)):
        cell = locate(grid, number, channel)
        radii = _offset(grid, grid.radius, cell)
        for j in range(cell.length):
            i, radius = cell.start + j, grid.radius[radii + j]
            moved = _ascended(grid, y, i, _forward(grid, cell, j, x, previous, theta, scales))
            if grid.grouping.ndim == COUPLED:
                new = _shrunk(moved, squares[j], radius)
            elif grid.grouping.ndim == ISOTROPIC:
                new = _shrunk(moved, _dot(grid, moved, moved), radius)
            else:
                new = (
                    _clamp(moved[0], -radius, radius),
                    _clamp(moved[1], -radius, radius),
                    _clamp(moved[2], -radius, radius),
                )
            _commit(grid, i, new, y, last, push)


@summing_loop
def prox_sums(
    grid: Grid,
    number: int,
    primal: tuple[Array, Array, Array],
    y: Array,
    squares: Array,
    sums: Array,
) -> None:
    """Fill `sums[number]` as `sweeps.ProxSums`, with `primal = (x, parameter, lead)`."""
    x, parameter, lead = primal
    gap = moved = along = lead_square = size = dual_size = 0.0
    scales = _scales(grid, np.float32(1))
    coupled = grid.grouping.ndim == COUPLED
    if coupled:
        squares[:] = 0
        for channel in range(_channels(grid)):
            cell = locate(grid, number, channel)
            for j in range(cell.length):
                image = _forward(grid, cell, j, x, None, _ZERO, scales)
                squares[j] += _dot(grid, image, image)
    for channel in range(_channels(grid)):
        cell = locate(grid, number, channel)
        radii = _offset(grid, grid.radius, cell)
        for j in range(cell.length if y.size else uint64(0)):
            image = _forward(grid, cell, j, x, None, _ZERO, scales)
            dual = _load(grid, y, cell.start + j)
            if coupled:
                length = _ZERO if channel else np.sqrt(squares[j])
            elif grid.grouping.ndim == ISOTROPIC:
                length = np.sqrt(_dot(grid, image, image))
            else:
                length = abs(image[0]) + abs(image[1]) + abs(image[2])
            gap += grid.radius[radii + j] * length - _dot(grid, image, dual)
            dual_size += _dot(grid, dual, dual)
        for j in range(cell.length):
            i = cell.start + j
            step, ahead = np.float64(x[i] - parameter[i]), np.float64(lead[i])
            moved += step * step
            along += step * ahead
            lead_square += ahead * ahead
            size += np.float64(x[i]) * x[i]
    for column, total in enumerate((gap, moved, along, lead_square, size, dual_size)):
        sums[number, column] = total


@loop
def momentum_step(
    grid: Grid, number: int, parameter: Array, x: Array, lead: Array, momentum: Real
) -> None:
    """Put `parameter` ahead of the proximal point `x`, and record in `lead` by how much."""
    for channel in range(_channels(grid)):
        cell = locate(grid, number, channel)
        low, high = _offset(grid, grid.low, cell), _offset(grid, grid.high, cell)
        for j in range(cell.length):
            i = cell.start + j
            ahead = x[i] + momentum * (x[i] - parameter[i] + lead[i])
            ahead = _clamp(ahead, grid.low[low + j], grid.high[high + j])
            parameter[i], lead[i] = ahead, ahead - x[i]
