"""Fused CPU kernels. Each has a plain PyTorch twin that defines its result.

The twins are `problem.block.Block` and the FFT in `operators.convolution`. Importing `entries`
imports Numba, so callers do that on first use.
"""

import os

IMPORTING_PROCESS = os.getpid()  # any other process is a fork of it


def are_disabled() -> bool:
    """Whether Numba is told to run its functions as Python, which SIMD code cannot do."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")
