"""The inexact prox of the accelerated methods: dual sweeps and their stopping test.

Several sweeps share one pass over memory. They follow each other `lag` cells apart, so a cell is
still cached when the next sweep reaches it. A thread first does all that depends on its own band
alone, a trapezoid that narrows with each sweep. A second round fills the wedges between bands.
"""

import numpy as np
from numba import prange
from numpy import ndarray as Array

from torch_apda import sweeps
from torch_apda.kernels import cells
from torch_apda.kernels.grid import SEGMENT, Grid
from torch_apda.kernels.measure import add_up_rows
from torch_apda.kernels.runtime import band_of, entry, loop, threaded

Arrays = tuple[Array, ...]  # parameter, gradient, lead, x, y, and the extrapolated y
Room = tuple[Array, Array]  # the sums of each cell, and scratch space
Steps = tuple[float, float]  # tau and sigma
Pass = tuple[int, int, int]  # sweeps since the momentum began, sweeps to do, and 1 to measure too

_MOST_SWEEPS_A_PASS = 12

_dual_momentum = loop(sweeps.dual_momentum)
_is_accurate = loop(sweeps.is_accurate)
_next_batch = loop(sweeps.next_batch)


@loop
def _walk(
    grid: Grid, arrays: Arrays, room: Room, steps: Steps, work: Pass, part: tuple[int, int, int]
) -> None:
    """Do a pass on `part = (begin, end, growth)`, whose ends move outwards by `growth` a sweep."""
    (parameter, gradient, lead, x, y, ahead), (sums, squares) = arrays, room
    (age, count, measure), (begin, end, growth) = work, part
    real, lag, stages = x.dtype.type, grid.lag, count + measure
    tau, sigma = real(steps[0]), real(steps[1])
    for front in range(begin, end + 2 * stages * lag):
        for stage in range(stages):
            # A primal step needs duals behind it, and a dual step needs primal values ahead.
            first = max(begin - growth * stage + (lag if growth < 0 else 0), 0)
            last = min(end + growth * stage + (lag if growth > 0 else 0), grid.cells)
            number = front - stage * lag
            if first <= number < last:
                source = y if stage == count or age + stage == 0 else ahead
                cells.primal_step(grid, number, None, x, (parameter, gradient), None, source, tau)
            number -= lag
            first = max(begin - growth * (stage + 1), 0)
            if not first <= number < min(end + growth * (stage + 1), grid.cells):
                continue
            if stage == count:
                cells.prox_sums(grid, number, (x, parameter, lead), y, squares, sums)
                continue
            if age + stage == 0:
                cells.copy_dual(grid, number, None, ahead, y)
            push = real(_dual_momentum(age + stage))
            cells.dual_step(grid, number, (x, None, tau), (ahead, y, push), sigma, squares, None)


@loop
def _walk_band(
    grid: Grid, arrays: Arrays, room: Room, steps: Steps, work: Pass, band: int, wedges: int
) -> None:
    bands, own = len(room[1]), (room[0], room[1][band])
    begin, end = band_of(grid.cells, band, bands)
    if wedges:
        _walk(grid, arrays, own, steps, work, (begin, begin, grid.lag))
        if band == 0:  # the two outer wedges are half as wide
            _walk(grid, arrays, own, steps, work, (grid.cells, grid.cells, grid.lag))
    else:
        _walk(grid, arrays, own, steps, work, (begin, end, -grid.lag))


@threaded
def _walk_bands(
    grid: Grid, arrays: Arrays, room: Room, steps: Steps, work: Pass, wedges: int
) -> None:
    for band in prange(len(room[1])):
        _walk_band(grid, arrays, room, steps, work, np.int64(band), wedges)


@entry
def prox(
    bands: int,
    grid: Grid,
    arrays: Arrays,
    sums: Array,
    steps: sweeps.Steps,
    budget: sweeps.Budget,
) -> tuple[float, ...]:
    """Sweep until accurate. Return the fields of `sweeps.ProxSums`, then the number of sweeps."""
    (tau, sigma, _, _), (age, batch, most) = steps, budget
    depth = _MOST_SWEEPS_A_PASS
    if grid.lag:  # the wedges at a band's two ends must not meet
        bands = max(min(bands, grid.cells // (2 * grid.lag)), 1)
        depth = min(depth, grid.cells // bands // (2 * grid.lag))
    done, room = 0, (sums, np.empty((bands, SEGMENT), arrays[0].dtype))
    while True:
        stages = batch + 1  # the last one measures
        while stages:
            now = min(stages, depth)
            stages -= now
            measure = int(stages == 0)
            work = (age + done, now - measure, measure)
            for wedges in range(2 if grid.lag else 1):
                if bands > 1:
                    _walk_bands(grid, arrays, room, (tau, sigma), work, wedges)
                else:
                    _walk_band(grid, arrays, room, (tau, sigma), work, bands - 1, wedges)
            done += now - measure
        add_up_rows(sums)
        total = sums[0]
        if done >= most or _is_accurate(total, steps):
            return total[0], total[1], total[2], total[3], total[4], total[5], float(done)
        batch = _next_batch(done, most)


@loop
def _lead_band(grid: Grid, arrays: Arrays, momentum: float, band: int, bands: int) -> None:
    begin, end = band_of(grid.cells, band, bands)
    for number in range(begin, end):
        cells.momentum_step(grid, number, None, arrays, momentum)


@threaded
def _lead_bands(grid: Grid, arrays: Arrays, momentum: float, bands: int) -> None:
    for band in prange(bands):
        _lead_band(grid, arrays, momentum, np.int64(band), bands)


@entry
def extrapolate(bands: int, grid: Grid, arrays: Arrays, momentum: float) -> None:
    """Move on, with `arrays = (parameter, previous, gradient, previous_gradient, x, lead)`."""
    if bands > 1:
        _lead_bands(grid, arrays, momentum, bands)
    else:
        _lead_band(grid, arrays, momentum, bands - 1, bands)
