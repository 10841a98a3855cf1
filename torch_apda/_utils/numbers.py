"""Checks and conversions of numeric input, and sums that take complex numbers as real pairs."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor

Shape = Sequence[int]
Axes = tuple[int, ...]
Indices = tuple[int, ...]
Tensors = tuple[Tensor, ...]
TensorMap = Callable[[Tensor], Tensor]
Named = dict[str, Any]  # values by name, as in a param group or a state_dict


def as_tensor(values: Any, name: str = "The input") -> Tensor:
    """A tensor as it is, and an array in its own memory if it can be; all else as a CPU copy."""
    if isinstance(values, Tensor):
        return values
    array = np.asanyarray(values.compute() if hasattr(values, "__dask_graph__") else values)
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked entries. Fill them first, as with array.filled(0).")
    array = np.asarray(array)
    if array.dtype == object:
        array = np.array(array.tolist())
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind not in "biufc":
        raise TypeError(f"{name} must be numbers, as a tensor or an array, got {values!r:.60}.")
    if kind == "u" and size > 1:  # PyTorch has few operations on these
        kind, size = "i", 8
    dtype = np.dtype(f"{kind}{min(size, 16 if kind == 'c' else 8)}")
    has_plain_strides = all(stride >= 0 and stride % size == 0 for stride in array.strides)
    if not (array.dtype == dtype and array.flags.behaved and has_plain_strides):
        array = np.array(array, dtype, order="C")
    with torch.inference_mode(False):
        return torch.from_numpy(array)


def _unwrapped(value: Any) -> Any:
    """The Python scalar in a NumPy scalar, or in an array or tensor of one entry."""
    is_array = isinstance(value, np.ndarray | np.generic | Tensor)
    return value.item() if is_array and math.prod(value.shape) == 1 else value


def checked_axis(name: str, value: Any) -> int:
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an axis, which is a whole number, got {value!r}.")
    return int(value)


def checked_axes(name: str, value: Any) -> Axes:
    """One axis or several."""
    is_several = isinstance(value, Sequence) or bool(getattr(value, "ndim", 0))
    return tuple(checked_axis(name, axis) for axis in (value if is_several else [value]))


def is_matrix(shape: Shape) -> bool:
    """Whether it has several axes that are longer than 1."""
    return sum(size > 1 for size in shape) > 1


def same_axes(first: Shape, second: Shape) -> bool:
    """Whether one shape is the other with neighbouring axes merged, so that no axes are mixed."""
    cuts = [{math.prod(shape[:end]) for end in range(len(shape) + 1)} for shape in (first, second)]
    same_size = math.prod(first) == math.prod(second)
    return same_size and (cuts[0] <= cuts[1] or cuts[1] <= cuts[0])


def checked_number(name: str, value: Any, *, zero_ok: bool = False) -> float:
    """Return `value` as a float, which must be finite and positive (or zero, if `zero_ok`)."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero_ok):
        kind = "non-negative" if zero_ok else "positive"
        raise ValueError(f"{name} must be a finite {kind} number, got {value}.")
    return number


def checked_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, which must be at least `least`."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def checked_flag(name: str, value: Any) -> bool:
    value = _unwrapped(value)
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return value


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype in which tensors of `dtype` are updated: never less than single precision."""
    return torch.promote_types(dtype, torch.float32)


def at_least_single(x: Tensor) -> Tensor:
    """FFTs, SVDs and sparse products refuse half precision, and autocast does not widen it."""
    return x.to(working_dtype(x.dtype))


@functools.cache
def sum_dtype(device: torch.device) -> torch.dtype:
    """The widest real dtype of the device."""
    if device.type not in ("cpu", "cuda", "meta"):
        try:
            torch.empty(0, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            return torch.float32
    return torch.float64


def at_widest(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, sum_dtype(x.device)))


def is_in_range(size: float, dtype: torch.dtype) -> bool:
    """Whether this size, its rounding errors and its ratios to others can all be squared."""
    least = 1e-12 if dtype in (torch.float32, torch.complex64) else 1e-70
    return not size or least < size < 1 / least


def random_state_kept(devices: Sequence[torch.device]) -> AbstractContextManager[None]:
    """Undo whatever the block draws from the global generators of the CPU and `devices`."""
    others = [device for device in dict.fromkeys(devices) if device.type not in ("cpu", "meta")]
    if not others:
        return torch.random.fork_rng([])
    return torch.random.fork_rng(others, device_type=others[0].type)


def aligned(x: Tensor) -> Tensor:
    """Weights that are mapped from a file may lie at any address, which kernels cannot read."""
    return x.clone() if x.is_cpu and x.data_ptr() % x.element_size() else x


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


def in_metric(x: Tensor, metric: Tensor | None) -> Tensor:
    """`x * metric`, for a diagonal metric that is `None` while it is the identity."""
    return x if metric is None else x * metric


def as_step(x: Tensor, metric: Tensor | None) -> Tensor:
    """Scaled so that its length is that of a step in the metric. `as_gradient` undoes this."""
    return x if metric is None else x / metric.sqrt()


def as_gradient(x: Tensor, metric: Tensor | None) -> Tensor:
    return x if metric is None else x * metric.sqrt()
