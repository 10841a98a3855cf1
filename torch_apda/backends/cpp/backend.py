"""The C++ back end's side of the interface."""

import torch
from torch import Tensor

from torch_apda.backends.cpp import extension, jobs
from torch_apda.backends.cpp.passes import TermPasses
from torch_apda.backends.cpp.updates import CppUpdates, dot
from torch_apda.backends.fused.backend import FusedBackend
from torch_apda.backends.fused.grid import GridTerm


class CppBackend(FusedBackend):
    _updates = CppUpdates

    def _absence(self, device: torch.device) -> str:
        return "" if extension.are_present() else extension.absence

    def _loss_passes(self, term: GridTerm, x: Tensor, has_gradient: bool) -> TermPasses:
        return TermPasses(term)

    def squared_norm(self, x: Tensor) -> Tensor:
        if not x.is_contiguous():
            return super().squared_norm(x)
        return torch.tensor([dot(x, x)], dtype=torch.float64, device=x.device)

    def products(self, left: Tensor, right: Tensor, weights: Tensor | None = None) -> Tensor:
        found = left.new_empty(len(left), len(right))
        sizes = left.shape[1], len(left), len(right), 1 if weights is None else len(weights)
        extension.run("products", jobs.Products(found, left, right, weights, *sizes), left.dtype)
        return found
