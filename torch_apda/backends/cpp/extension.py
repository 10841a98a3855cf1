"""Loads the compiled extension, or knows why there is none."""

import importlib
import os
import sysconfig
from types import SimpleNamespace
from typing import Any

import torch

from torch_apda.backends.fused.backend import is_set
from torch_apda.utils import warn, was_forked

kernels: Any = None
absence = ""  # why there are no kernels
_owes_warning = False

# Programs written when Numba compiled the kernels may rely on its switch.
if sysconfig.get_config_var("Py_GIL_DISABLED"):
    absence = "free-threaded Python has no stable ABI to build them on"
for _switch in ("APDA_DISABLE_KERNELS", "NUMBA_DISABLE_JIT"):
    if is_set(_switch):
        absence = f"{_switch} is set"
if not absence:
    try:
        kernels = importlib.import_module(f"{__package__}._kernels")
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
