"""Fused CPU kernels. `problem.block.Block` is their plain PyTorch twin and defines their results.

Importing the modules here imports Numba, so only `problem.fused` does, on first use.
"""

import os

IMPORTING_PROCESS = os.getpid()  # any other process is a fork of it
