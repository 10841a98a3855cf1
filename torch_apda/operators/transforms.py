"""Masks, and Fourier and wavelet transforms."""

from typing import Any

import torch
from torch import Tensor

from torch_apda._numbers import checked_count
from torch_apda.operators.base import LinearOperator


def finite_tensor(label: str, values: Any) -> Tensor:
    tensor = torch.as_tensor(values)
    if not tensor.numel() or not tensor.isfinite().all():
        raise ValueError(f"{label} is empty or holds NaN or infinity. Pass finite values.")
    return tensor


def in_precision_of(data: Tensor, x: Tensor) -> Tensor:
    return data.to(x.dtype.to_complex() if data.is_complex() else x.dtype.to_real())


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


class Wavelet(LinearOperator):
    """An orthogonal wavelet transform of the last `ndim` axes, with PyWavelets' filters.

    It is periodic, and laid out as `pywt.coeffs_to_array` does, the coarsest band first. Sizes are
    padded with zeros to a multiple of `2 ** levels`, which preserves lengths.
    """

    norm_bound = 1.0
    filters: Tensor

    def __init__(self, wavelet: str = "db4", levels: int = 3, ndim: int = 2) -> None:
        super().__init__()
        try:
            import pywt
        except ImportError as error:
            raise ImportError("Wavelet needs PyWavelets: pip install PyWavelets") from error
        bank = pywt.Wavelet(wavelet)
        filters = torch.tensor([bank.dec_lo, bank.dec_hi], dtype=torch.float64).flip(1).T
        if not bank.orthogonal or abs(float(filters[:, 0].square().sum()) - 1) > 1e-8:
            raise ValueError(f"{wavelet!r} is not orthogonal. Use haar, dbN, symN or coifN.")
        self.register_buffer("filters", filters, persistent=False)
        self.wavelet = wavelet
        self.levels = checked_count("Wavelet's levels", levels)
        self.ndim = checked_count("Wavelet's ndim", ndim)

    def forward(self, x: Tensor) -> Tensor:
        axes = last_axes("Wavelet", self.ndim, x)
        padding = [n for axis in reversed(axes) for n in (0, -x.shape[axis] % 2**self.levels)]
        return self._decompose(torch.nn.functional.pad(x, padding), axes, self.levels)

    def _decompose(self, x: Tensor, axes: tuple[int, ...], levels: int) -> Tensor:
        for axis in axes:
            x = self._split(x.movedim(axis, -1)).movedim(-1, axis)
        if levels > 1:
            coarse: Any = (..., *(slice(x.shape[axis] // 2) for axis in axes))
            x[coarse] = self._decompose(x[coarse], axes, levels - 1)
        return x

    def _split(self, x: Tensor) -> Tensor:
        """One level along the last axis: the low band, then the high band."""
        size, taps = x.shape[-1], len(self.filters)
        wrapped = (torch.arange(size + taps - 2, device=x.device) + 1 - taps // 2) % size
        bands = x.index_select(-1, wrapped).unfold(-1, taps, 2) @ self.filters.to(x)
        return torch.cat(bands.unbind(-1), -1)

    def _signature(self) -> str:
        return f"Wavelet({self.wavelet}, {self.levels}, {self.ndim})"
