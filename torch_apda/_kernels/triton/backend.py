"""The Triton back end's side of the interface. It imports Triton when a tensor first needs it.

It notes which kernels have passed their check. One failure turns all of a device's off.
"""

import functools
import importlib
import importlib.util
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_apda._kernels.fused import FusedBackend, is_set
from torch_apda._kernels.plain import Updates
from torch_apda._utils import warn
from torch_apda._variables import Term, Variable, is_distributed

_passed: set[Hashable] = set()
_faults: dict[torch.device, str] = {}
_lock = threading.Lock()

_KERNELS = f"{__package__}.checked"
_LEAST_CAPABILITY = 7, 0  # as `torch.compile` demands


def fault_on(device: torch.device) -> str:
    """Why the device's kernels are off; empty if they are not."""
    return _faults.get(device, "")


def holds(device: torch.device, key: Hashable, what: str, check: Callable[[], object]) -> bool:
    """Whether `check` runs without raising. It runs once for each `key`."""
    if device not in _faults and key not in _passed:
        with _lock:
            if device not in _faults and key not in _passed:
                _run(device, key, what, check)
    return device not in _faults


def _run(device: torch.device, key: Hashable, what: str, check: Callable[[], object]) -> None:
    try:
        with torch.inference_mode(False), torch.no_grad():  # no pass has an autocast operation
            check()
    except torch.OutOfMemoryError:  # no fault of the kernel's, and it may pass another time
        raise
    except Exception as error:
        _faults[device] = f"{what} failed on {device} ({_cause(error)})"
        warn(
            f"torch_apda carries on with plain PyTorch, which is slower, because "
            f"{_faults[device]}. Your tensors were not involved. Triton needs a C compiler, "
            "Python's headers and a cache folder that it can write; if it has those, please report "
            "this. To silence it, set APDA_DISABLE_KERNELS=1.",
        )
    else:
        _passed.add(key)


def _cause(error: BaseException) -> str:
    """The innermost error; those around it only quote the kernels' source."""
    while error.__cause__ is not None:
        error = error.__cause__
    return f"{type(error).__name__}: {str(error).strip()[-400:]}"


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
