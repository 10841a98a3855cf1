"""Masks and Fourier transforms."""

from typing import Any

import torch
from torch import Tensor

from torch_apda._utils import (
    Axes,
    as_tensor,
    at_least_single,
    checked_count,
    placed,
    working_dtype,
)
from torch_apda.functions.base import broadcasts
from torch_apda.operators.base import LinearOperator


def finite_tensor(label: str, values: Any) -> Tensor:
    tensor = as_tensor(values, label)
    if not tensor.numel() or not tensor.isfinite().all():
        raise ValueError(f"{label} is empty or holds NaN or infinity. Pass finite values.")
    return tensor


def in_precision_of(data: Tensor, x: Tensor) -> Tensor:
    """`data` in the precision of `x`, and on its device if it is on the host."""
    dtype = working_dtype(x.dtype).to_complex() if data.is_complex() else x.dtype.to_real()
    return placed(data, dtype, x.device if data.is_cpu else data.device)


def last_axes(name: str, ndim: int, x: Tensor) -> Axes:
    if x.ndim < ndim:
        raise ValueError(f"{name} needs at least {ndim} axes, got shape {tuple(x.shape)}.")
    return tuple(range(-ndim, 0))


class Mask(LinearOperator):
    """Multiplication entry by entry, as by a sampling pattern or a coil's sensitivity.

    .. math:: (A x)_i = m_i x_i

    Args:
        mask: A boolean, real or complex tensor that broadcasts to the shape of `x`.

    Raises:
        ValueError: If `mask` is empty or not finite.

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.Mask(torch.tensor([True, False]))(torch.tensor([2.0, 3.0]))
        tensor([2., 0.])
    """

    mask: Tensor

    def __init__(self, mask: Tensor) -> None:
        super().__init__()
        self.register_buffer("mask", finite_tensor("The mask", mask))

    @property
    def norm_bound(self) -> float:
        return float((self.mask.detach() * 1.0).abs().max())

    def forward(self, x: Tensor) -> Tensor:
        if not broadcasts(self.mask.shape, x.shape):
            raise ValueError(
                f"Mask's mask has shape {tuple(self.mask.shape)}, which does not broadcast to the "
                f"input's shape {tuple(x.shape)}. Reshape it, with size 1 where it is constant."
            )
        return x * in_precision_of(self.mask, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return y * in_precision_of(self.mask, y).conj()


class FFT(LinearOperator):
    r"""The unitary Fourier transform, with frequency zero first. Its `adjoint` is its inverse.

    .. math:: (F x)_k = \frac{1}{\sqrt n} \sum_j x_j \, e^{-2 \pi i j k / n}

    Args:
        ndim: How many of the last axes to transform.

    Raises:
        ValueError: When it is called on a tensor with fewer than `ndim` axes.

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.FFT(ndim=1)(torch.ones(4)).real
        tensor([2., 0., 0., 0.])
    """

    norm_bound = 1.0

    def __init__(self, ndim: int = 2) -> None:
        super().__init__()
        self.ndim = checked_count("FFT's ndim", ndim)

    def forward(self, x: Tensor) -> Tensor:
        return torch.fft.fftn(at_least_single(x), dim=last_axes("FFT", self.ndim, x), norm="ortho")

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.fft.ifftn(at_least_single(y), dim=last_axes("FFT", self.ndim, y), norm="ortho")
