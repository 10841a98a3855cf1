"""One primal-dual update in one pass over memory.

Each thread walks a band of cells, doing a cell's dual step and then its primal step. The first
`lag` primal steps of a band wait for a second round: they need the new duals of the band before,
which in turn need their old values.
"""

import numpy as np
from numba import prange
from numpy import ndarray as Array

from torch_apda.kernels.cells import dual_step, primal_step
from torch_apda.kernels.grid import SEGMENT, Grid
from torch_apda.kernels.runtime import band_of, entry, loop, threaded

Arrays = tuple[Array, ...]
Steps = tuple[float, float, float]


@loop
def _walk(
    grid: Grid, arrays: Arrays, steps: Steps, scratch: Array, band: int, catch_up: bool
) -> None:
    x, previous, gradient, previous_gradient, y = arrays
    real, bands = x.dtype.type, len(scratch)
    tau, sigma, theta = real(steps[0]), real(steps[1]), real(steps[2])
    primal, dual, gradients = (x, previous, theta), (y, None, theta), (gradient, previous_gradient)
    begin, end = band_of(grid.cells, band, bands)
    ready = min(begin + grid.lag, end) if band else begin
    for number in range(begin, ready if catch_up else end):
        if y.size and not catch_up:
            dual_step(grid, number, primal, dual, sigma, scratch[band], gradients)
        if catch_up or number >= ready:
            primal_step(grid, number, None, x, (x, gradient), (previous, previous_gradient), y, tau)


@threaded
def _walk_bands(grid: Grid, arrays: Arrays, steps: Steps, scratch: Array, catch_up: bool) -> None:
    for band in prange(len(scratch)):
        _walk(grid, arrays, steps, scratch, np.int64(band), catch_up)


@entry
def primal_dual(bands: int, grid: Grid, arrays: Arrays, steps: Steps) -> None:
    """Update `arrays = (x, previous, gradient, previous_gradient, y)` by `(tau, sigma, theta)`."""
    scratch = np.empty((bands, SEGMENT), arrays[0].dtype)
    for round_ in range(2 if bands > 1 and grid.lag else 1):
        if bands > 1 and (round_ == 0 or grid.depth > 1):
            _walk_bands(grid, arrays, steps, scratch, round_ == 1)
        else:
            for band in range(bands):
                _walk(grid, arrays, steps, scratch, band, round_ == 1)
