"""The sums behind the smoothness estimate, in one pass.

It runs backwards: it begins where the gradient was last written, and ends where the update begins.
"""

from typing import Any

import numpy as np
from numba import prange
from numpy import ndarray as Array

from torch_apda.kernels import lanes
from torch_apda.kernels.lanes import load, prefetch, widened
from torch_apda.kernels.runtime import element, entry, loop, threaded

_CHUNK = 4096  # fixed, so that the result does not depend on the number of threads
_PREFETCH_SPANS = 32


@loop
def add_up_rows(sums: Array) -> None:
    """Add the rows of `sums`, in order, into its first row."""
    for row in range(1, len(sums)):
        for column in range(sums.shape[1]):
            sums[0, column] += sums[row, column]


@element
def _added(sums: Any, arrays: tuple[Array, ...], i: Any) -> Any:
    (moved, changed, curved, size, slope), (x, previous, gradient, previous_gradient) = sums, arrays
    for array in arrays:
        prefetch(array, i + -_PREFETCH_SPANS * lanes.width(x))
    here, steep = widened(load(x, i)), widened(load(gradient, i))
    step, change = here - widened(load(previous, i)), steep - widened(load(previous_gradient, i))
    moved += step * step
    changed += change * change
    curved += step * change
    size += here * here
    slope += steep * steep
    return moved, changed, curved, size, slope


@loop
def _sum_chunks(arrays: tuple[Array, ...], sums: Array, begin: int, end: int) -> None:
    x = arrays[0]
    zero, width = widened(lanes.zeros(x)), lanes.width(x)
    for chunk in range(end - 1, begin - 1, -1):
        found, stop = (zero, zero, zero, zero, zero), min((chunk + 1) * _CHUNK, x.size)
        tail = stop - stop % width
        if tail < stop:
            found = _added(found, arrays, lanes.guarded(x, tail, stop))
        for first in range(tail - width, chunk * _CHUNK - 1, -width):
            found = _added(found, arrays, lanes.whole(x, first))
        for column, parts in enumerate(found):
            sums[chunk, column] = lanes.total(parts)


@threaded
def _sum_bands(bands: int, arrays: tuple[Array, ...], sums: Array) -> None:
    for band in prange(bands):
        number = np.int64(band)
        _sum_chunks(arrays, sums, len(sums) * number // bands, len(sums) * (number + 1) // bands)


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
