"""One primal-dual update in one pass over memory.

Each thread walks a band of cells, doing a cell's dual step and then its primal step. The first
`lag` primal steps of a band wait for a second round: they need the new duals of the band before,
which in turn need their old values.
"""

import numpy as np
from numba import prange
from numpy import ndarray as Array

from torch_apda.kernels.cells import dual_step, primal_step, remember
from torch_apda.kernels.grid import SEGMENT, Grid
from torch_apda.kernels.runtime import entry, loop, threaded

Arrays = tuple[Array, ...]
Steps = tuple[float, float, float]


@loop
def _walk(grid: Grid, arrays: Arrays, steps: Steps, band: int, bands: int, catch_up: bool) -> None:
    x, previous, gradient, previous_gradient, y = arrays
    real = x.dtype.type
    tau, sigma, theta = real(steps[0]), real(steps[1]), real(steps[2])
    squares = np.empty(SEGMENT, x.dtype)
    begin, end = grid.cells * band // bands, grid.cells * (band + 1) // bands
    ready = min(begin + grid.lag, end) if band else begin
    for number in range(begin, ready if catch_up else end):
        if y.size and not catch_up:
            dual_step(grid, number, (x, previous, theta), (y, None, theta), sigma, squares)
        if catch_up or number >= ready:
            remember(grid, number, x, gradient, previous, previous_gradient)
            primal_step(grid, number, x, previous, gradient, y, tau)


@threaded
def _walk_bands(grid: Grid, arrays: Arrays, steps: Steps, bands: int, catch_up: bool) -> None:
    for band in prange(bands):
        _walk(grid, arrays, steps, np.int64(band), bands, catch_up)


@entry
def primal_dual(bands: int, grid: Grid, arrays: Arrays, steps: Steps) -> None:
    """Update `arrays = (x, previous, gradient, previous_gradient, y)` by `(tau, sigma, theta)`."""
    for round_ in range(2 if bands > 1 and grid.lag else 1):
        if bands > 1 and (round_ == 0 or grid.depth > 1):
            _walk_bands(grid, arrays, steps, bands, round_ == 1)
        else:
            for band in range(bands):
                _walk(grid, arrays, steps, band, bands, round_ == 1)
