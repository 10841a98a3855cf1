"""Convolution, by FFT."""

from typing import Any

import torch
from torch import Tensor

from torch_apda._utils import apply_with_adjoint, at_least_single, checked_count, derived
from torch_apda.operators.base import LinearOperator
from torch_apda.operators.transforms import finite_tensor, in_precision_of, last_axes


class Convolution(LinearOperator):
    r"""Convolution with a kernel, such as a blur. The output has the shape of the input.

    .. math:: (A x)_i = \sum_j k_j \, x_{i + c - j}, \quad c = \lfloor \text{size} / 2 \rfloor

    It acts on the last `kernel.ndim` axes, and treats earlier ones as a batch. So a colour image
    needs its channels first, or else a kernel of shape `(height, width, 1)`.

    Args:
        kernel: A real or complex tensor, whose centre is at index `size // 2` on each axis.
        boundary: `"periodic"` wraps the image round, and `"zero"` pads it with zeros. Neither fits
            a real photograph's border; for that, solve for a larger image and crop the output.

    Raises:
        ValueError: If `kernel` is empty or not finite, or `boundary` is unknown.

    Example:
        >>> import torch, torch_apda as ta
        >>> blur = ta.Convolution(torch.tensor([1.0, 2.0, 1.0]))
        >>> blur(torch.tensor([0.0, 1.0, 0.0, 0.0])).round().abs()
        tensor([1., 2., 1., 0.])
    """

    kernel: Tensor

    def __init__(self, kernel: Tensor, *, boundary: str = "periodic") -> None:
        super().__init__()
        if boundary not in ("periodic", "zero"):
            raise ValueError(f"boundary must be 'periodic' or 'zero', got {boundary!r}.")
        self.register_buffer("kernel", finite_tensor("The kernel", kernel))
        checked_count("The kernel's number of axes", self.kernel.ndim)
        self.boundary = boundary

    _passes = 50  # see `_methods/economy.py`

    @property
    def norm_bound(self) -> float:
        return float((self.kernel.detach() * 1.0).abs().sum())

    def forward(self, x: Tensor) -> Tensor:
        if self.kernel.requires_grad:
            return self._convolve(x)
        # Autograd's own backward pass of a real FFT costs a full complex one.
        return apply_with_adjoint(x, self._convolve, self.adjoint)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._convolve(y, conjugate=True)

    def _convolve(self, x: Tensor, conjugate: bool = False) -> Tensor:
        result = self._in_working_precision(at_least_single(x), conjugate)
        return result.to(x.dtype) if x.is_floating_point() and not result.is_complex() else result

    def _in_working_precision(self, x: Tensor, conjugate: bool) -> Tensor:
        axes = last_axes("Convolution", self.kernel.ndim, x)
        sizes = padded = x.shape[-self.kernel.ndim :]
        if self.boundary == "zero":
            padded = torch.Size(
                _quick_size(n + k // 2) for n, k in zip(sizes, self.kernel.shape, strict=True)
            )
        real = not (x.is_complex() or self.kernel.is_complex())
        fft = torch.fft.rfftn if real else torch.fft.fftn
        ifft = torch.fft.irfftn if real else torch.fft.ifftn
        responses = derived(
            self.kernel,
            (_responses, padded, x.dtype, x.device),
            lambda: _responses(in_precision_of(self.kernel, x), padded, fft),
        )
        result = ifft(fft(x, padded, axes).mul_(responses[conjugate]), padded, axes)
        return result if padded == sizes else result[(..., *map(slice, sizes))].contiguous()

    def _signature(self) -> str:
        return f"Convolution({self.boundary})"


def _responses(kernel: Tensor, sizes: torch.Size, fft: Any) -> tuple[Tensor, Tensor]:
    """The kernel's transform on a grid of `sizes`, and its conjugate."""
    for axis, size in enumerate(sizes):
        width = int(kernel.shape[axis])  # a tracer would make it a tensor
        padded = torch.nn.functional.pad(kernel.movedim(axis, -1), (0, -width % size))
        wrapped = padded.reshape(*padded.shape[:-1], -1, size).sum(-2)
        kernel = wrapped.roll(-(width // 2), -1).movedim(-1, axis)
    response = fft(kernel)
    return response, response.conj_physical()


def _quick_size(least: int) -> int:
    """The next one whose odd part is under 16, since a large prime factor slows an FFT."""
    unit = 1 << max(least.bit_length() - 4, 0)
    return least + -least % unit
