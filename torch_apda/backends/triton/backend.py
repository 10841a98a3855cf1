"""The Triton back end's side of the interface. It imports Triton when a tensor first needs it."""

import functools
import importlib
import importlib.util
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_apda.backends.fused.backend import FusedBackend, is_set
from torch_apda.backends.plain import Updates
from torch_apda.backends.triton.trust import fault_on, holds
from torch_apda.model import Term, Variable
from torch_apda.storage import is_distributed

_KERNELS = f"{__package__}.checked"
_LEAST_CAPABILITY = 7, 0  # as `torch.compile` demands


class TritonBackend(FusedBackend):
    def _is_ordinary(self, x: Tensor) -> bool:
        """An emulated device's tensors are of a subclass, and it runs them under a mode."""
        return not is_distributed(x) if _is_forced() else super()._is_ordinary(x)

    def _absence(self, device: torch.device) -> str:
        is_forced = _is_forced()
        if device.type == "meta" or not (device.type == "cuda" or is_forced):
            return f"it is on device {device}, not the CPU or a CUDA or ROCm GPU"
        if is_set("APDA_DISABLE_KERNELS"):
            return "APDA_DISABLE_KERNELS is set"
        if device.type == "cuda" and is_set("TRITON_INTERPRET"):
            return "TRITON_INTERPRET is set, and the interpreter cannot follow a GPU's addresses"
        # The kernels do not compile for an older GPU, and LLVM has been known to abort on one.
        if not is_forced and _capability(device) < _LEAST_CAPABILITY:
            return f"{device} is too old for Triton, which needs compute capability 7.0"
        if not (is_forced or _is_installed()):
            return "Triton is not installed"
        holds(device, _KERNELS, "importing Triton", _imported)
        return fault_on(device)

    def _updates(self, variables: Sequence[Variable], terms: Sequence[Term]) -> Updates:
        return _imported().CheckedUpdates(variables, terms)


def _is_forced() -> bool:
    """Whether to try Triton on devices of any kind."""
    choice = os.environ.get("APDA_BACKEND", "")
    if choice not in ("", "triton"):
        raise ValueError(
            f"APDA_BACKEND must be 'triton' or unset, got {choice!r}. For plain PyTorch, set "
            "APDA_DISABLE_KERNELS=1."
        )
    return bool(choice)


@functools.cache
def _capability(device: torch.device) -> tuple[int, int]:
    return torch.cuda.get_device_capability(device)


@functools.cache
def _is_installed() -> bool:
    return importlib.util.find_spec("triton") is not None


@functools.cache
def _imported() -> Any:
    return importlib.import_module(_KERNELS)
