"""The layout that the kernels walk. Plain data: this module does not import Numba."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

SEGMENT = 2048  # the most entries of a row in one cell, so that a cell stays in the L1 cache

# How the dual components are grouped when they are projected.
SEPARATE, ISOTROPIC, COUPLED = range(1, 4)


class Grid(NamedTuple):
    """A flat tensor cut into cells: segments of its rows, each across all coupled channels.

    The stencils of a cell reach at most `lag` cells ahead or behind. The dual is flat too, with
    its components `size` apart. `radius`, `low` and `high` hold either an entry for each of the
    tensor's, or one constant segment.
    """

    size: int
    width: int
    height: int
    depth: int
    channels: int
    rows: int  # in one channel
    segments: int  # in one row
    cells: int
    lag: int
    # These two speak through their `ndim`, which Numba compiles in as a constant.
    grouping: np.ndarray
    rank: np.ndarray  # has one axis more than the operator
    scales: np.ndarray  # the reciprocal spacings, from the last axis backwards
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
    width, height, depth = (*reversed(shape[-ndim:]), 1, 1)[:3] if ndim else (size, 1, 1)
    channels = 1 if channel_axis is None else shape[channel_axis]
    rows = math.prod(shape[0 if channel_axis is None else channel_axis + 1 :]) // width
    segments = -(-width // SEGMENT)
    cells = size // (width * channels) * segments
    lag = segments * height if depth > 1 else segments if height > 1 else min(ndim, segments - 1, 1)
    dtype = limits[0].dtype
    scales = np.array([1 / step for step in (*reversed(spacing), 1, 1, 1)[:3]], dtype)
    constants = [np.empty((1,) * count, dtype) for count in (grouping, ndim + 1)]
    counts = (size, width, height, depth, channels, rows, segments, cells, lag)
    return Grid(*counts, *constants, scales, *limits)
