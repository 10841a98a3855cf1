"""Wavelet transforms and small convolutions on the kernels."""

import threading

import torch
from torch import Tensor

from torch_apda.backends.cpp import extension, jobs

_LARGEST_KEPT = 2**25  # bytes of working memory, for each thread
_kept = threading.local()


def wavelet(
    x: Tensor, filters: tuple[float, ...], levels: int, ndim: int, is_inverse: bool
) -> Tensor:
    """An orthogonal transform of the last axes, by a low-pass filter and then a high-pass one."""
    job = jobs.Wavelet(
        output=torch.empty(x.shape, dtype=x.dtype, device=x.device),
        scratch=_scratch_like(x),
        input=x.contiguous(),
        filters=filters,
        shape=tuple(x.shape[-ndim:]),
        width=1 + x.is_complex(),
        levels=levels,
        is_inverse=is_inverse,
    )
    extension.run("wavelet", job, x.dtype)
    return job.output


def _scratch_like(x: Tensor) -> Tensor:
    """Working memory for one call. It is reused, since fresh pages cost more than a kernel."""
    memory = getattr(_kept, "memory", None)
    if memory is None or memory.dtype != x.dtype or len(memory) < x.numel():
        memory = torch.empty(x.numel(), dtype=x.dtype, device=x.device)
        _kept.memory = memory if memory.nbytes <= _LARGEST_KEPT else None
    return memory if len(memory) == x.numel() else memory[: x.numel()]
