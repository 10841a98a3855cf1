"""2-D convolution with a kernel of low rank, as sums of a column filter and a row filter.

A row must be one span wide at least: its last span overlaps the one before, and so needs no mask.
"""

from typing import Any

import numpy as np
from numba import prange
from numpy import ndarray as Array

from torch_apda.kernels import spans
from torch_apda.kernels.runtime import band_of, element, entry, loop, threaded
from torch_apda.kernels.spans import load, store, whole

Arrays = tuple[Array, ...]  # the output, the images, the column filters and the row filters
Options = tuple[int, int, int]  # how far the filters reach up and to the left, and 1 if periodic


@element
def _four_spans(like: Array, first: int, width: int) -> Any:
    """Four at a time keep the multipliers busy while each sum waits for its last term."""
    step = spans.width(like)
    return (
        whole(like, min(first, width - step)),
        whole(like, min(first + step, width - step)),
        whole(like, min(first + 2 * step, width - step)),
        whole(like, min(first + 3 * step, width - step)),
    )


@element
def _added(totals: Any, factor: float, values: Array, four: Any, shift: int) -> Any:
    return (
        totals[0] + factor * load(values, four[0] + shift),
        totals[1] + factor * load(values, four[1] + shift),
        totals[2] + factor * load(values, four[2] + shift),
        totals[3] + factor * load(values, four[3] + shift),
    )


@element
def _filter_columns(padded: Array, image: Array, taps: Array, row: int, options: Options) -> None:
    """One row of the image, filtered down its columns, with margins for the row filter."""
    (height, width), (up, left, periodic), zero = image.shape, options, spans.zeros(image)
    begin = 0 if periodic else max(up - row, 0)
    end = len(taps) if periodic else min(height + up - row, len(taps))
    top = (row + begin - up) % height
    for first in range(0, width, 4 * spans.width(image)):
        four, totals, source = _four_spans(image, first, width), (zero, zero, zero, zero), top
        for tap in range(begin, end):
            totals = _added(totals, taps[tap], image[0], four, source * width)
            source = source + 1 if source + 1 < height else 0
        for k in range(4):
            store(padded, four[k] + left, totals[k])
    for j in range(left - 1 if periodic else -1, -1, -1):
        padded[j] = padded[j + width]
    for j in range(left + width, len(padded) if periodic else 0):
        padded[j] = padded[j - width]


@element
def _filter_rows(out: Array, padded: Array, taps: Array) -> None:
    zero = spans.zeros(out)
    for first in range(0, len(out), 4 * spans.width(out)):
        four, totals = _four_spans(out, first, len(out)), (zero, zero, zero, zero)
        for term in range(len(taps)):
            for tap in range(taps.shape[1]):
                totals = _added(totals, taps[term, tap], padded[term], four, tap)
        for k in range(4):
            store(out, four[k], totals[k])


@loop
def _filter_band(arrays: Arrays, scratch: Array, options: Options, band: int) -> None:
    (out, x, columns, rows), padded, bands = arrays, scratch[band], len(scratch)
    count, height, _ = x.shape
    begin, end = band_of(count * height, band, bands)
    for line in range(begin, end):
        image, row = divmod(line, height)
        for term in range(len(rows)):
            _filter_columns(padded[term], x[image], columns[term], row, options)
        _filter_rows(out[image, row], padded, rows)


@threaded
def _filter_bands(arrays: Arrays, scratch: Array, options: Options) -> None:
    for band in prange(len(scratch)):
        _filter_band(arrays, scratch, options, np.int64(band))


@entry
def correlate(bands: int, arrays: Arrays, options: Options) -> None:
    _, x, _, rows = arrays
    # The spare row keeps the threads off each other's cache lines.
    scratch = np.zeros((bands, len(rows) + 1, x.shape[2] + rows.shape[1] - 1), x.dtype)
    if bands > 1:
        _filter_bands(arrays, scratch, options)
    else:
        _filter_band(arrays, scratch, options, bands - 1)
