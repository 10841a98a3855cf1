"""Short random projections that stand in for copies of the iterates.

Automatic `beta` needs the distance that `x` and `y` have travelled since its last update. Copies
would nearly double the state. A sketch is linear and keeps lengths on average, so the distance
between two sketches estimates the distance between the tensors, and shards' sketches add up.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_apda.storage import Layout
from torch_apda.utils import as_real, sum_dtype

Part = tuple[Tensor, Layout, float]  # with its weight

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


@functools.lru_cache(maxsize=256)
def _tensor_signs(index: int, device: torch.device) -> Tensor:
    return torch.tensor(_signs()[-1 - index % _CHUNK], dtype=sum_dtype(device), device=device)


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
    if width == size or not length:
        result = x.new_zeros(*before, width, *after)
        if length:
            result.narrow(axis, start, length).copy_(x)
        return result
    signs = _columns(axis, width, x.dtype, x.device)
    total: Any = None
    folded = x.reshape(before.numel(), length, after.numel())
    for chunk in range(start // _CHUNK, -(-(start + length) // _CHUNK)):
        low, high = max(chunk * _CHUNK, start), min((chunk + 1) * _CHUNK, start + length)
        within = slice(low - chunk * _CHUNK, high - chunk * _CHUNK)
        rows = signs[within] * signs[chunk % _CHUNK]  # the same columns, with other signs
        piece = folded[:, low - start : high - start]
        product = piece[..., 0] @ rows if after.numel() == 1 else torch.matmul(rows.T, piece)
        total = product if total is None else total.add_(product)
    return total.reshape(*before, width, *after)


def sketches(groups: Sequence[Sequence[Part]], device: torch.device) -> Tensor:
    """This rank's part of a sketch of each group of tensors, end to end."""
    totals = torch.zeros(len(groups), SIZE, dtype=sum_dtype(device), device=device)
    for total, parts in zip(totals, groups, strict=True):
        _add_sketch(total, parts)
    return totals.flatten()


def _add_sketch(total: Tensor, parts: Sequence[Part]) -> None:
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
                weight /= math.sqrt(widths[axis]) if widths[axis] != shape[axis] else 1
        signs, x = _tensor_signs(index, total.device)[: x.numel()], x.flatten()
        x = x if x.device == total.device else x.to(total)
        total[: len(x)].addcmul_(x, signs, value=weight * layout.fraction)
