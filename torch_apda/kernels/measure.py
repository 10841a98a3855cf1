"""The sums behind the smoothness estimate, in one pass."""

import numpy as np
from numba import prange
from numpy import ndarray as Array

from torch_apda.kernels.runtime import band_of, entry, loop, summing_loop, threaded

_CHUNK = 4096  # fixed, so that the result does not depend on the number of threads


@loop
def add_up_rows(sums: Array) -> None:
    """Add the rows of `sums`, in order, into its first row."""
    for row in range(1, len(sums)):
        for column in range(sums.shape[1]):
            sums[0, column] += sums[row, column]


@summing_loop
def _sum_chunks(arrays: tuple[Array, ...], sums: Array, begin: int, end: int) -> None:
    x, previous, gradient, previous_gradient = arrays
    for chunk in range(begin, end):
        moved = changed = curved = size = slope = 0.0
        for i in range(np.uint64(chunk * _CHUNK), np.uint64(min((chunk + 1) * _CHUNK, x.size))):
            here, steep = np.float64(x[i]), np.float64(gradient[i])
            step, change = here - previous[i], steep - previous_gradient[i]
            moved += step * step
            changed += change * change
            curved += step * change
            size += here * here
            slope += steep * steep
        for column, total in enumerate((moved, changed, curved, size, slope)):
            sums[chunk, column] = total


@threaded
def _sum_bands(bands: int, arrays: tuple[Array, ...], sums: Array) -> None:
    for band in prange(bands):
        begin, end = band_of(len(sums), np.int64(band), bands)
        _sum_chunks(arrays, sums, begin, end)


@entry
def measure(
    bands: int, x: Array, previous: Array, gradient: Array, previous_gradient: Array
) -> tuple[float, ...]:
    """Return the fields of `stepsize.Secant`."""
    arrays = (x, previous, gradient, previous_gradient)
    sums = np.empty((-(-x.size // _CHUNK), 5))
    if bands > 1:
        _sum_bands(bands, arrays, sums)
    else:
        _sum_chunks(arrays, sums, np.int64(0), len(sums))
    add_up_rows(sums)
    total = sums[0]
    return total[0], total[1], total[2], total[3], total[4]
