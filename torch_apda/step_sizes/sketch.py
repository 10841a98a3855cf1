"""Short random projections that stand in for copies of the iterates.

Automatic `beta` needs the distance that `x` and `y` have travelled since its last update. Copies
would nearly double the state. A sketch is linear and keeps lengths on average, so the distance
between two sketches estimates the distance between the tensors.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torch_apda.utils import as_real

_SIDE = 32
SIZE = _SIDE**2


def sketch(x: Tensor, seed: int) -> Tensor:
    """Of a whole tensor, laid out as a square. With other seeds, tensors' sketches add up."""
    flat = as_real(x).flatten()
    side = math.isqrt(len(flat)) + 1
    left, right = _signs(seed, side, flat.dtype, flat.device)
    rows = len(flat) // side
    narrow, rest = flat.new_empty(rows + 1, _SIDE), flat[rows * side :]
    torch.mm(flat[: rows * side].view(rows, side), right, out=narrow[:rows])
    torch.mm(rest[None], right[: len(rest)], out=narrow[rows:])
    return (left[: rows + 1].T @ narrow).flatten()


@functools.lru_cache(maxsize=1024)
def _signs(seed: int, side: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    signs = np.random.RandomState(seed).choice([-1, 1], (2, side, _SIDE))
    return torch.tensor(signs / math.sqrt(_SIDE), dtype=dtype, device=device)
