"""Loads the compiled extension, or knows why there is none. It keeps its threads safe in a fork."""

import ctypes
import importlib
import os
import sysconfig
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch

from torch_apda._kernels.fused import is_set
from torch_apda._utils import warn

_SOFT_PAUSE = 1
_FORKED_WITHOUT_EXEC = 0x40  # among Linux's flags of a process

kernels: Any = None
absence = ""  # why there are no kernels
_owes_warning = False


def was_forked() -> bool:
    """If so, GNU's OpenMP may count on threads that only the parent has, and wait for ever."""
    try:
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
    except (OSError, IndexError):
        return False
    return bool(int(flags) & _FORKED_WITHOUT_EXEC)


def release_threads_at_forks() -> None:
    """GNU's OpenMP would wait in the child for threads that only the parent has.

    Both processes start new ones when they next need them.
    """
    if was_forked():  # too late: to release the parent's threads is to wait for them
        return
    with suppress(AttributeError, OSError):  # no fork, or no OpenMP 5
        pause = ctypes.CDLL(torch._C.__file__).omp_pause_resource_all
        os.register_at_fork(before=lambda: pause(_SOFT_PAUSE))


# Programs written when Numba compiled the kernels may rely on its switch.
if sysconfig.get_config_var("Py_GIL_DISABLED"):
    absence = "free-threaded Python has no stable ABI to build them on"
for _switch in ("APDA_DISABLE_KERNELS", "NUMBA_DISABLE_JIT"):
    if is_set(_switch):
        absence = f"{_switch} is set"
if not absence:
    try:
        kernels = importlib.import_module(f"{__package__}._compiled")
    except ImportError as error:
        absence, _owes_warning = f"the C++ extension is not built ({error})", True
    else:
        kernels.choose_instructions()
        if not was_forked():
            kernels.share_pool(os.fsencode(torch._C.__file__))


def are_present() -> bool:
    """Ask only where a kernel would be used: the first refusal says how to get them."""
    global _owes_warning
    if _owes_warning:
        _owes_warning = False
        warn(
            f"torch_apda runs on plain PyTorch, several times slower on the CPU, because "
            f"{absence}. Install a C++17 compiler, then reinstall torch_apda. To silence this, "
            "set APDA_DISABLE_KERNELS=1.",
        )
    return not absence


def threads() -> int:
    return torch.get_num_threads()


def run(kernel: str, dtype: torch.dtype, job: object = None, **fields: Any) -> Any:
    """On a job, or on one that has those fields. Its tensors have the precision of `dtype`."""
    is_double = dtype.to_real() is torch.float64
    return getattr(kernels, kernel)(job or SimpleNamespace(**fields), is_double, threads())
