"""Wavelet transforms and small convolutions on the kernels."""

import threading

import torch
from torch import Tensor

from torch_apda.backends.base import FilterBank, Filters, SeparableFilter
from torch_apda.backends.cpp import extension, jobs

_LARGEST_KEPT = 2**25  # bytes of working memory, for each thread
_kept = threading.local()


class CppFilters(Filters):
    def wavelet(self, bank: FilterBank, x: Tensor, is_inverse: bool) -> Tensor:
        job = jobs.Wavelet(
            is_double=extension.is_double(x.dtype),
            output=torch.empty(x.shape, dtype=x.dtype, device=x.device),
            scratch=_scratch_like(x),
            input=x.contiguous(),
            filters=bank.low + bank.high,
            shape=tuple(x.shape[-bank.ndim :]),
            width=1 + x.is_complex(),
            levels=bank.levels,
            is_inverse=is_inverse,
            threads=extension.threads(),
        )
        extension.kernels.wavelet(job)
        return job.output

    def correlate(self, x: Tensor, weights: SeparableFilter, is_periodic: bool) -> Tensor:
        job = jobs.Correlation(
            is_double=extension.is_double(x.dtype),
            output=torch.empty(x.shape, dtype=x.dtype, device=x.device),
            input=x.contiguous(),
            columns=weights.columns,
            rows=weights.rows,
            height=x.shape[-2],
            width=x.shape[-1],
            column_taps=weights.columns.shape[1],
            row_taps=weights.rows.shape[1],
            up=weights.up,
            left=weights.left,
            is_periodic=is_periodic,
            threads=extension.threads(),
        )
        extension.kernels.correlate(job)
        return job.output


def _scratch_like(x: Tensor) -> Tensor:
    """Working memory for one call. It is reused, since fresh pages cost more than a kernel."""
    memory = getattr(_kept, "memory", None)
    if memory is None or memory.dtype != x.dtype or len(memory) < x.numel():
        memory = torch.empty(x.numel(), dtype=x.dtype, device=x.device)
        _kept.memory = memory if memory.nbytes <= _LARGEST_KEPT else None
    return memory if len(memory) == x.numel() else memory[: x.numel()]
