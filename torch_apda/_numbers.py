"""Checks of numeric options, and inner products that treat complex numbers as pairs of reals."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor


def checked_number(name: str, value: Any, *, zero_ok: bool = False) -> float:
    """Return `value` as a float, which must be finite and positive (or zero, if `zero_ok`)."""
    if isinstance(value, Tensor) and value.numel() == 1 and not value.is_complex():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero_ok):
        kind = "non-negative" if zero_ok else "positive"
        raise ValueError(f"{name} must be a finite {kind} number, got {value}.")
    return number


def checked_count(name: str, value: Any) -> int:
    """Return `value` as an int, which must be at least 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, got {value!r}.")
    return int(value)


def checked_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return value


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype in which tensors of `dtype` are updated: never less than single precision."""
    return torch.promote_types(dtype, torch.float32)


def sum_dtype(device: torch.device) -> torch.dtype:
    """The widest real dtype of the device."""
    return torch.float32 if device.type == "mps" else torch.float64


def as_real(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def squared_modulus(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def widened(x: Tensor) -> Tensor:
    """`x` as a flat real vector in the dtype used for sums."""
    return as_real(x).reshape(-1).to(sum_dtype(x.device))


def inner(first: Tensor, second: Tensor) -> Tensor:
    return torch.dot(widened(first), widened(second))


def squared_norm(x: Tensor) -> Tensor:
    wide = widened(x)
    return torch.dot(wide, wide)
