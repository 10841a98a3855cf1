"""Lets a forked child use PyTorch, though its parent's threads have been at work."""

import ctypes
import os
from contextlib import suppress
from pathlib import Path

import torch

_SOFT_PAUSE = 1
_FORKED_WITHOUT_EXEC = 0x40  # among Linux's flags of a process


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
