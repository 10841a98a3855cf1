"""The C++ back end's side of the interface."""

from typing import Any

import torch
from torch import Tensor

from torch_apda.backends.base import Summand
from torch_apda.backends.cpp import extension, jobs
from torch_apda.backends.cpp.filters import CppFilters
from torch_apda.backends.cpp.passes import TermPasses
from torch_apda.backends.cpp.updates import CppUpdates, dot
from torch_apda.backends.fused.backend import FusedBackend
from torch_apda.backends.fused.grid import GridTerm, around_axis


class CppBackend(FusedBackend):
    filters = CppFilters()
    _updates = CppUpdates

    def _absence(self, device: torch.device) -> str:
        return "" if extension.are_present() else extension.absence

    def _loss_passes(self, term: GridTerm, x: Tensor, has_gradient: bool) -> TermPasses:
        return TermPasses(term)

    def squared_norm(self, x: Tensor) -> Tensor:
        if not x.is_contiguous():
            return super().squared_norm(x)
        return torch.tensor([dot(x, x)], dtype=torch.float64, device=x.device)

    def fold(self, x: Tensor, axis: int, is_inverse: bool) -> Tensor:
        return _along(extension.kernels.fold, x, axis, is_inverse, None)

    def mix(self, coefficients: Tensor, axis: int, factors: Tensor) -> Tensor:
        return _along(extension.kernels.mix, coefficients, axis, False, factors)

    def combine(self, *summands: Summand) -> Tensor:
        total = torch.empty_like(summands[0].x)
        job = jobs.Combination(
            extension.is_double(total.dtype), total, summands, extension.threads()
        )
        extension.kernels.combine(job)
        return total

    def products(self, left: Tensor, right: Tensor, weights: Tensor | None = None) -> Tensor:
        found, arrays = left.new_empty(len(left), len(right)), (left, right, weights)
        sizes = left.shape[1], len(left), len(right), 1 if weights is None else len(weights)
        is_double = extension.is_double(left.dtype)
        extension.kernels.products(
            jobs.Products(is_double, found, *arrays, *sizes, extension.threads())
        )
        return found


def _along(kernel: Any, x: Tensor, axis: int, is_inverse: bool, factors: Tensor | None) -> Tensor:
    x, (outer, extent, inner) = x.contiguous(), around_axis(x.shape, axis)
    output, stride = torch.empty_like(x), inner * (1 + x.is_complex())
    is_double, options = extension.is_double(x.dtype), (extension.threads(), is_inverse, factors)
    kernel(jobs.CosineAxis(is_double, output, x, outer, extent, stride, *options))
    return output
