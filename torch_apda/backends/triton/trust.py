"""Which kernels have passed their check on which device. One failure turns a device's all off."""

import threading
from collections.abc import Callable, Hashable

import torch

from torch_apda.utils import warn

_passed: set[Hashable] = set()
_faults: dict[torch.device, str] = {}
_lock = threading.Lock()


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
