"""Small arithmetic, with what Triton leaves to chance pinned down."""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl
from triton.language import tensor


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, without a new compilation whenever an integer is 1 or a multiple of 16."""
    integers = [name for name, kind in function.__annotations__.items() if kind is tl.int32]
    return triton.jit(function, do_not_specialize=integers)


@triton.jit
def root(x: tensor) -> tensor:
    """Correctly rounded, as is `ratio`. In single precision Triton's defaults are not."""
    return tl.sqrt_rn(x) if x.dtype == tl.float32 else tl.sqrt(x)


@triton.jit
def ratio(x: tensor, y: tensor) -> tensor:
    return tl.div_rn(x, y) if x.dtype == tl.float32 else x / y


@triton.jit
def tiny(like: tensor) -> tensor:
    """Just above the subnormal numbers, which some versions of `ratio` take for zero."""
    return tl.full((), 1.2e-38 if like.dtype == tl.float32 else 2.3e-308, like.dtype)


@triton.jit
def clamped(x: tensor, low: tensor, high: tensor) -> tensor:
    """NaN stays NaN, so that the next step can report it."""
    return tl.where(x < low, low, tl.where(x > high, high, x))


@triton.jit
def beyond(new: tl.tuple, old: tl.tuple, weight: tensor) -> tl.tuple:
    """`new + weight (new - old)`, for each pair."""
    found = ()
    for k in tl.static_range(len(new)):
        found += (new[k] + weight * (new[k] - old[k]),)
    return found
