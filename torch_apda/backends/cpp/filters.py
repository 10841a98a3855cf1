"""Wavelet transforms on the kernels."""

from torch import Tensor

from torch_apda.backends.cpp import extension


def wavelet(
    x: Tensor, filters: tuple[float, ...], levels: int, ndim: int, is_inverse: bool
) -> Tensor:
    """An orthogonal transform of the last axes, by a low-pass filter and then a high-pass one."""
    output = x.new_empty(x.shape)
    extension.run(
        "wavelet",
        x.dtype,
        output=output,
        scratch=x.new_empty(x.numel()),
        input=x.contiguous(),
        filters=filters,
        shape=tuple(x.shape[-ndim:]),
        width=1 + x.is_complex(),
        levels=levels,
        is_inverse=is_inverse,
    )
    return output
