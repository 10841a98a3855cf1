"""Masks and Fourier transforms."""

from typing import Any

import torch
from torch import Tensor

from torch_apda.operators.base import LinearOperator
from torch_apda.utils import as_tensor, checked_count, placed


def finite_tensor(label: str, values: Any) -> Tensor:
    tensor = as_tensor(values)
    if not tensor.numel() or not tensor.isfinite().all():
        raise ValueError(f"{label} is empty or holds NaN or infinity. Pass finite values.")
    return tensor


def in_precision_of(data: Tensor, x: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """`data` in the precision of `x`, and on its device if it is on the host."""
    dtype = dtype or (x.dtype.to_complex() if data.is_complex() else x.dtype.to_real())
    return placed(data, dtype, x.device if data.is_cpu else data.device)


def last_axes(name: str, ndim: int, x: Tensor) -> tuple[int, ...]:
    if x.ndim < ndim:
        raise ValueError(f"{name} needs at least {ndim} axes, got shape {tuple(x.shape)}.")
    return tuple(range(-ndim, 0))


class Mask(LinearOperator):
    """`x -> mask * x`, for a boolean, real or complex `mask` that broadcasts to `x`."""

    mask: Tensor

    def __init__(self, mask: Tensor) -> None:
        super().__init__()
        self.register_buffer("mask", finite_tensor("The mask", mask))

    @property
    def norm_bound(self) -> float:
        return float((self.mask.detach() * 1.0).abs().max())

    def forward(self, x: Tensor) -> Tensor:
        return x * in_precision_of(self.mask, x).expand(x.shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return y * in_precision_of(self.mask, y).conj()


class FFT(LinearOperator):
    """The unitary Fourier transform over the last `ndim` axes, with frequency zero first."""

    norm_bound = 1.0

    def __init__(self, ndim: int = 2) -> None:
        super().__init__()
        self.ndim = checked_count("FFT's ndim", ndim)

    def forward(self, x: Tensor) -> Tensor:
        return torch.fft.fftn(x, dim=last_axes("FFT", self.ndim, x), norm="ortho")

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.fft.ifftn(y, dim=last_axes("FFT", self.ndim, y), norm="ortho")
