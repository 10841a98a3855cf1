"""How kernels are compiled, and how they share threads with PyTorch."""

import functools
import os
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import torch

from torch_apda.kernels import IMPORTING_PROCESS

_ENTRIES_PER_THREAD = 8192  # below this, waking a thread costs more than it saves


def _compiler(**options: Any) -> Callable[[Any], Any]:
    def compile_lazily(function: Any) -> Any:
        # Fast-math flags that assume finite numbers would hide a NaN gradient.
        settings = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}} | options
        try:
            return numba.njit(**settings)(function)
        except RuntimeError:  # no writable folder for the cache
            return numba.njit(**settings | {"cache": False})(function)

    return compile_lazily


_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# These cannot allocate, and so count no references: threads would fight over the counts.
element = _compiler(forceinline=True, _nrt=False, **_INTERNAL)
loop = _compiler(_nrt=False, **_INTERNAL)
summing_loop = _compiler(fastmath={"contract", "nsz", "reassoc"}, _nrt=False, **_INTERNAL)
threaded = _compiler(parallel=True, **_INTERNAL)


@element
def band_of(count: int, band: int, bands: int) -> tuple[int, int]:
    """Where one of `bands` even shares of `count` items begins and ends."""
    return count * band // bands, count * (band + 1) // bands


@functools.cache
def _source_digest() -> int:
    folder = Path(__file__).parent
    sources = [*sorted(folder.glob("*.py")), folder.parent / "sweeps.py"]
    return zlib.crc32(b"".join(path.read_bytes() for path in sources if path.exists()))


def entry(function: Any) -> Any:
    """Compile a kernel that Python calls, and cache it on disk."""
    # Numba would notice edits to the kernel's own file only, not to the files that it calls into.
    function.__qualname__ += f"_{_source_digest():08x}"
    return _compiler(cache=True, no_cfunc_wrapper=True)(function)


class _Pool:
    """Numba's thread pool, which not every threading layer lets threads or forks share."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._local = threading.local()
        threads = torch.get_num_threads()
        numba.get_num_threads()  # starts the pool, which can reset OpenMP's count, and PyTorch's
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
        self._size = numba.config.NUMBA_NUM_THREADS
        self._exclusive = numba.threading_layer() == "workqueue"

    def run(self, kernel: Any, entries: int, *arguments: Any) -> Any:
        """Call `kernel(bands, *arguments)`. With one band a kernel leaves the pool alone."""
        if entries < 2 * _ENTRIES_PER_THREAD or os.getpid() != IMPORTING_PROCESS:
            return kernel(1, *arguments)  # GNU OpenMP does not survive a fork
        threads = min(torch.get_num_threads(), self._size)
        if getattr(self._local, "threads", None) != threads:
            numba.set_num_threads(threads)
            self._local.threads = threads
        bands = min(threads, entries // _ENTRIES_PER_THREAD)
        if not self._exclusive:
            return kernel(bands, *arguments)
        with self._lock:
            return kernel(bands, *arguments)


run = _Pool().run
