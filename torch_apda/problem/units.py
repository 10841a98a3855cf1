"""Problems in extreme units, whose squares would leave the range of single precision.

Such a problem is *widened*: the parameters keep their dtype, and the state goes to double
precision. A parameter's `VALUE` in double precision says so, in a checkpoint too.
"""

from typing import Any

import torch
from torch import Tensor

from torch_apda.model.variable import PREVIOUS, VALUE
from torch_apda.utils.numbers import sum_dtype


def is_in_range(size: float, dtype: torch.dtype) -> bool:
    """Whether numbers of this size can be squared, and so can their rounding errors."""
    least = 1e-12 if dtype.to_real() is torch.float32 else 1e-138
    return not size or least < size < 1 / least


def is_widened(param: Tensor, entries: dict[str, Any]) -> bool:
    value = entries.get(VALUE.key)
    is_double = isinstance(value, Tensor) and value.dtype.to_real() is torch.float64
    return is_double and sum_dtype(param.device) is torch.float64


def widen(entries: dict[str, Any]) -> None:
    """Mark one parameter's state, so that the next set-up converts all of it."""
    if (value := entries.get(VALUE.key, entries.get(PREVIOUS.key))) is not None:
        entries[VALUE.key] = value.to(torch.promote_types(value.dtype, torch.float64), copy=True)
