"""Where a cell of a `Grid` lies, and the operator and its adjoint on a span of its entries.

A span `j` counts within the cell, and `i` within the tensor. Vectors have three components, from
the last axis backwards; the compiler drops the unused ones.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from torch_apda.kernels import spans
from torch_apda.kernels.grid import COUPLED, SEGMENT, Grid
from torch_apda.kernels.lanes import where
from torch_apda.kernels.runtime import element
from torch_apda.kernels.spans import load, store

Real = Any  # lanes or a scalar, of the arrays' dtype
Span = Any
Vector = tuple[Real, Real, Real]


class Cell(NamedTuple):
    start: int
    length: int
    channel: int
    first: int  # the value in `grid.columns` at the start of a row, or -1 if the cell has none
    last: int  # likewise at the end of a row
    top: int  # entries before this one have no row above
    bottom: int  # entries from this one on have no row below
    back: int  # the strides to the neighbouring planes, 0 where there is none
    ahead: int


@element
def channels(grid: Grid) -> int:
    return grid.channels if grid.grouping.ndim == COUPLED else 1


@element
def _divided(number: int, divisor: int) -> tuple[Any, Any]:
    quotient = np.int64(np.uint64(number) // np.uint64(divisor))  # quicker without a sign
    return quotient, number - quotient * divisor


@element
def _locate(grid: Grid, number: int, channel: int) -> Cell:
    width, height = grid.width, grid.height
    plane, tile = _divided(number, grid.tiles)
    row, column = tile * grid.stack, 0
    if grid.segments > 1:
        row, segment = _divided(tile, grid.segments)
        column = segment * SEGMENT
    level = _divided(plane, grid.depth)[1]
    if channels(grid) > 1:
        plane += (_divided(plane, grid.planes)[0] * (grid.channels - 1) + channel) * grid.planes
    rows, columns = min(grid.stack, height - row), min(SEGMENT, width - column)
    return Cell(
        (plane * height + row) * width + column,
        rows * columns,
        channel,
        -1 if column else 0,
        columns - 1 if column + columns == width else -1,
        0 if row else columns,
        (rows if row + rows < height else rows - 1) * columns,
        width * height if level else 0,
        width * height if level + 1 < grid.depth else 0,
    )


@element
def reach(grid: Grid) -> int:
    """How far away an entry's neighbours within its plane lie."""
    return grid.width if grid.rank.ndim > 2 else 1


def over_cell(function: Any) -> Any:
    """Make a loop `(grid, number, carried, *rest)` over all the spans of a cell.

    `function(grid, cell, j, carried, *rest)` returns what is carried on to the next span.
    """
    body = element(function)

    def loop(grid: Grid, number: int, carried: Any, *rest: Any) -> Any:
        like, width = grid.radius, spans.width(grid.radius)
        for channel in range(channels(grid)):
            cell = _locate(grid, number, channel)
            # A whole span reads its neighbours unmasked, so they must all lie within the tensor.
            least = reach(grid) - cell.start
            most = min(cell.length, grid.size - reach(grid) - cell.start) - width
            first = 0
            while first < cell.length:
                if least <= first <= most:
                    while first <= most:
                        carried = body(grid, cell, spans.whole(like, first), carried, *rest)
                        first += width
                else:
                    carried = body(
                        grid, cell, spans.guarded(like, first, cell.length), carried, *rest
                    )
                    first += width
        return carried

    loop.__qualname__ = f"{function.__name__}_over_cell"  # names the compiled symbol
    return element(loop)


@element
def component(grid: Grid, axis: int) -> int:
    """Where the dual component of an axis, counted from the last, begins."""
    return max(grid.rank.ndim - 2 - axis, 0) * grid.size


@element
def load_dual(grid: Grid, y: Array, i: Span) -> Vector:
    return (
        load(y, i + component(grid, 0)),
        load(y, i + component(grid, 1)) if grid.rank.ndim > 2 else 0,
        load(y, i + component(grid, 2)) if grid.rank.ndim > 3 else 0,
    )


@element
def store_dual(grid: Grid, y: Array, i: Span, vector: Vector) -> None:
    store(y, i + component(grid, 0), vector[0])
    if grid.rank.ndim > 2:
        store(y, i + component(grid, 1), vector[1])
    if grid.rank.ndim > 3:
        store(y, i + component(grid, 2), vector[2])


@element
def dot(grid: Grid, a: Vector, b: Vector) -> Real:
    total = a[0] * b[0]
    if grid.rank.ndim > 2:
        total += a[1] * b[1]
    if grid.rank.ndim > 3:
        total += a[2] * b[2]
    return total


@element
def _extrapolated(x: Array, previous: Array | None, theta: Real, i: Span, mask: Any) -> Real:
    now = load(x, i, mask)
    if previous is None:
        return now
    return now + theta * (now - load(previous, i, mask))


@element
def forward(
    grid: Grid, cell: Cell, j: Span, primal: tuple[Array, Array | None, Real], factor: Real
) -> Vector:
    """`factor A (x + theta (x - previous))`, with `primal = (x, previous, theta)`."""
    (x, previous, theta), i = primal, j + cell.start
    right = below = beyond = here = _extrapolated(x, previous, theta, i, None)
    if grid.rank.ndim > 1:
        has_right = load(grid.columns, j) != cell.last
        right = where(has_right, _extrapolated(x, previous, theta, i + 1, has_right), here)
    if grid.rank.ndim > 2:
        has_below = spans.indices(j) < cell.bottom
        below = where(has_below, _extrapolated(x, previous, theta, i + grid.width, has_below), here)
    if grid.rank.ndim > 3:
        beyond = _extrapolated(x, previous, theta, i + cell.ahead, None)
    return (
        factor * grid.column_scale * (right - here if grid.rank.ndim > 1 else here),
        factor * grid.row_scale * (below - here),
        factor * grid.plane_scale * (beyond - here),
    )


@element
def adjoint(grid: Grid, cell: Cell, j: Span, y: Array) -> Real:
    """`A^T y`. An empty `y` stands for no penalty."""
    i = j + cell.start
    if grid.rank.ndim == 1:
        return load(y, i) if y.size else 0
    own, columns = load_dual(grid, y, i), load(grid.columns, j)
    inflow = load(y, i + (component(grid, 0) - 1), columns != cell.first)
    pull = grid.column_scale * (inflow - where(columns != cell.last, own[0], 0))
    if grid.rank.ndim > 2:
        places = spans.indices(j)
        inflow = load(y, i + (component(grid, 1) - grid.width), places >= cell.top)
        pull += grid.row_scale * (inflow - where(places < cell.bottom, own[1], 0))
    if grid.rank.ndim > 3:
        inflow = load(y, i + (component(grid, 2) - cell.back)) if cell.back else 0
        pull += grid.plane_scale * (inflow - (own[2] if cell.ahead else 0))
    return pull
