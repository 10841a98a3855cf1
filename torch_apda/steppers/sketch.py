"""Short random projections that stand in for copies of the iterates.

Automatic `beta` needs the distance that `x` and `y` have travelled since its last update. Copies
would nearly double the state. A sketch is linear and keeps lengths on average, so the distance
between two sketches estimates the distance between the tensors, and shards' sketches add up.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_apda.storage.layout import Layout
from torch_apda.utils.numbers import as_real, sum_dtype

SIZE = 144
_CHUNK, _WIDEST = 4096, 32
_LARGE, _STRIDE = 2**16, 7  # a large tensor is sampled first: every seventh slice of a long axis


@functools.cache
def _signs() -> np.ndarray:
    # Checkpoints hold sketches, so this table must never change; RandomState's stream is frozen.
    return np.random.RandomState(0).randint(2, size=(_CHUNK, SIZE), dtype=np.int8) * 2 - 1


@functools.lru_cache(maxsize=256)
def _columns(axis: int, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    first = axis * _WIDEST % (SIZE - _WIDEST)
    return torch.tensor(_signs()[:, first : first + width], dtype=dtype, device=device)


def _widths(shape: Sequence[int]) -> list[int]:
    """A size for each axis, at most `SIZE` entries in all. Short axes keep theirs."""
    widths, room = list(shape), SIZE
    for done, axis in enumerate(sorted(range(len(shape)), key=shape.__getitem__)):
        fair = int(room ** (1 / (len(shape) - done)) + 1e-9)
        widths[axis] = shape[axis] if shape[axis] <= fair else min(fair, _WIDEST)
        room //= max(widths[axis], 1)
    return widths


def _project(x: Tensor, axis: int, width: int, start: int, size: int) -> Tensor:
    """Shorten one axis of `size` entries to `width`, given those from `start` on."""
    length = x.shape[axis]
    before, after = x.shape[:axis], x.shape[axis + 1 :]
    result = x.new_zeros(*before, width, *after)
    if width == size:
        result.narrow(axis, start, length).copy_(x)
        return result
    signs = _columns(axis, width, x.dtype, x.device)
    folded = x.reshape(before.numel(), length, after.numel())
    for chunk in range(start // _CHUNK, -(-(start + length) // _CHUNK)):
        low, high = max(chunk * _CHUNK, start), min((chunk + 1) * _CHUNK, start + length)
        rows = signs[low - chunk * _CHUNK : high - chunk * _CHUNK] * signs[chunk % _CHUNK]
        piece = folded[:, low - start : high - start]
        product = piece[..., 0] @ rows if after.numel() == 1 else torch.matmul(rows.T, piece)
        result += product.reshape(result.shape)
    return result / math.sqrt(width)


def sketch(parts: Sequence[tuple[Tensor, Layout, float]], device: torch.device) -> Tensor:
    """This rank's part of the sketch of several tensors, each given with a layout and a weight."""
    total = torch.zeros(SIZE, dtype=sum_dtype(device), device=device)
    for index, (tensor, layout, weight) in enumerate(parts):
        x = as_real(tensor)
        shape, starts = [*layout.shape, *x.shape[tensor.ndim :]], [0] * x.ndim
        if layout.axis is not None:
            starts[layout.axis] = layout.extent()[0]
        long_axes = [axis for axis, size in enumerate(shape) if size >= 64]
        if long_axes and math.prod(shape) > _LARGE:
            axis = long_axes[0]
            x = x[(*[slice(None)] * axis, slice(-starts[axis] % _STRIDE, None, _STRIDE))]
            shape[axis], starts[axis] = -(-shape[axis] // _STRIDE), -(-starts[axis] // _STRIDE)
            weight *= math.sqrt(_STRIDE)
        widths = _widths(shape)
        for axis in [*long_axes, *(axis for axis in range(x.ndim) if axis not in long_axes)]:
            if widths[axis] != shape[axis] or axis == layout.axis:
                x = _project(x, axis, widths[axis], starts[axis], shape[axis])
        signs = torch.from_numpy(_signs()[-1 - index % _CHUNK, : x.numel()]).to(total)
        total[: x.numel()] += x.flatten().to(total) * signs * (weight * layout.fraction)
    return total
