"""The C++ back end's side of the interface."""

import torch
from torch import Tensor

from torch_apda.backends.cpp import extension
from torch_apda.backends.cpp.updates import CppUpdates, dot
from torch_apda.backends.fused.backend import FusedBackend


class CppBackend(FusedBackend):
    _updates = CppUpdates

    def _absence(self, device: torch.device) -> str:
        return "" if extension.are_present() else extension.absence

    def squared_norm(self, x: Tensor) -> Tensor:
        return torch.tensor([dot(x, x)], dtype=torch.float64, device=x.device)

    def products(self, left: Tensor, right: Tensor, weights: Tensor | None = None) -> Tensor:
        found = left.new_empty(len(left), len(right))
        extension.run(
            "products",
            left.dtype,
            output=found,
            left=left,
            right=right,
            weights=weights,
            size=left.shape[1],
        )
        return found
