"""2-D convolution with a kernel of low rank, as sums of a column filter and a row filter."""

import numpy as np
from numba import prange
from numpy import ndarray as Array

from torch_apda.kernels.runtime import element, entry, loop, threaded

Arrays = tuple[Array, ...]  # the output, the images, the column filters and the row filters
Options = tuple[int, int, int]  # how far the filters reach up and to the left, and 1 if periodic


@element
def _add_scaled(total: Array, factor: float, values: Array) -> None:
    for j in range(len(total)):
        total[j] += factor * values[j]


@loop
def _filter_band(arrays: Arrays, options: Options, band: int, bands: int) -> None:
    (out, x, columns, rows), (up, left, periodic) = arrays, options
    count, height, width = x.shape
    padded = np.zeros(width + rows.shape[1] - 1, x.dtype)
    middle = padded[left : left + width]
    for line in range(count * height * band // bands, count * height * (band + 1) // bands):
        image, i = divmod(line, height)
        out[image, i] = 0
        for term in range(len(rows)):
            middle[:] = 0
            for tap in range(columns.shape[1]):
                source = i + tap - up
                if 0 <= source < height:
                    _add_scaled(middle, columns[term, tap], x[image, source])
                elif periodic:
                    _add_scaled(middle, columns[term, tap], x[image, source % height])
            for extra in range(rows.shape[1] - 1 if periodic else 0):
                j = extra if extra < left else extra + width
                padded[j] = middle[(j - left) % width]
            for tap in range(rows.shape[1]):
                _add_scaled(out[image, i], rows[term, tap], padded[tap : tap + width])


@threaded
def _filter_bands(arrays: Arrays, options: Options, bands: int) -> None:
    for band in prange(bands):
        _filter_band(arrays, options, np.int64(band), bands)


@entry
def correlate(bands: int, arrays: Arrays, options: Options) -> None:
    if bands > 1:
        _filter_bands(arrays, options, bands)
    else:
        _filter_band(arrays, options, bands - 1, bands)
