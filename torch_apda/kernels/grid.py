"""The layout that the kernels walk. Plain data: this module does not import Numba."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

SEGMENT = 1024  # the most entries in a cell, so that its arrays stay in the L1 cache

# How the dual components are grouped when they are projected.
SEPARATE, ISOTROPIC, COUPLED = range(1, 4)


class Grid(NamedTuple):
    """A flat tensor cut into cells: a few rows of a plane, or a segment of one long row.

    A cell spans all coupled channels. Its stencils reach at most `lag` cells ahead or behind. The
    dual is flat too, with its components `size` apart. `radius`, `low` and `high` hold either an
    entry for each of the tensor's, or a single one for all.
    """

    size: int
    width: int
    height: int
    depth: int
    channels: int
    planes: int  # in one channel
    stack: int  # rows in a cell
    segments: int  # cells in a row
    tiles: int  # cells in a plane
    cells: int
    lag: int
    columns: np.ndarray  # the column of each entry of a cell that begins a row
    # These two speak through their `ndim`, which Numba compiles in as a constant.
    grouping: np.ndarray
    rank: np.ndarray  # has one axis more than the operator
    column_scale: np.floating  # the reciprocal spacings, from the last axis backwards
    row_scale: np.floating
    plane_scale: np.floating
    radius: np.ndarray
    low: np.ndarray
    high: np.ndarray


def make_grid(
    shape: Sequence[int],
    spacing: Sequence[float],
    grouping: int,
    channel_axis: int | None,
    limits: Sequence[np.ndarray],
) -> Grid:
    """Lay out a tensor for differences along `len(spacing)` axes; none means the identity."""
    size, ndim = math.prod(shape), len(spacing)
    inner = math.prod(shape[0 if channel_axis is None else channel_axis + 1 :])
    channels = 1 if channel_axis is None else shape[channel_axis]
    width = shape[-1] if ndim else size
    height = shape[-2] if ndim > 1 else inner // width  # signals are stacked as unrelated rows
    depth = shape[-3] if ndim > 2 else 1
    stack, segments = max(SEGMENT // width, 1), -(-width // SEGMENT)
    tiles = -(-height // stack) * segments
    cells = size // (width * height * channels) * tiles
    if depth > 1:
        lag = tiles
    elif ndim > 1 and height > stack:
        lag = segments
    else:
        lag = int(ndim > 0 and segments > 1)
    dtype = limits[0].dtype
    counts = (size, width, height, depth, channels, inner // (width * height))
    columns = (np.arange(SEGMENT) % width).astype(np.int16)
    constants = np.empty((1,) * grouping, dtype), np.empty((1,) * (ndim + 1), dtype)
    scales = tuple(dtype.type(1 / step) for step in (*reversed(spacing), 1, 1, 1)[:3])
    return Grid(*counts, stack, segments, tiles, cells, lag, columns, *constants, *scales, *limits)
