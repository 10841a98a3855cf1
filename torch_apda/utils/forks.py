"""Lets a forked child use PyTorch, though its parent's threads have been at work."""

import ctypes
import os
from contextlib import suppress

import torch

_SOFT_PAUSE = 1


def release_threads_at_forks() -> None:
    """GNU's OpenMP would wait in the child for threads that only the parent has.

    Both processes start new ones when they next need them.
    """
    with suppress(AttributeError, OSError):  # no fork, or no OpenMP 5
        pause = ctypes.CDLL(torch._C.__file__).omp_pause_resource_all
        os.register_at_fork(before=lambda: pause(_SOFT_PAUSE))
