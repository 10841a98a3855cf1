"""A back end with kernels."""

import os
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_apda.backends.plain import Backend, Updates
from torch_apda.model import Term, Variable

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def is_set(switch: str) -> bool:
    return os.environ.get(switch, "0") not in ("", "0")


class FusedBackend(Backend):
    _updates: Callable[[Sequence[Variable], Sequence[Term]], Updates]

    def __init__(self) -> None:
        super().__init__("its tensors are not all of one kind")

    def refusal(self, x: Tensor) -> str:
        """Why the kernels cannot read a tensor like `x`; empty if they can."""
        if self._is_ordinary(x) and x.layout is torch.strided and x.dtype in _DTYPES and x.numel():
            return self._absence(x.device)
        return "it is no ordinary tensor of single or double precision"

    def _is_ordinary(self, x: Tensor) -> bool:
        return type(x) in (Tensor, torch.nn.Parameter)

    def _absence(self, device: torch.device) -> str:
        """Why the device has no kernels; empty if it has."""
        raise NotImplementedError

    def updates(self, variables: Sequence[Variable], terms: Sequence[Term]) -> Updates:
        if len({variable.space.dtype for variable in variables}) > 1:
            return super().updates(variables, terms)
        return self._updates(variables, terms)
