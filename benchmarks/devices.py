"""What a benchmark needs to run on a device whose work is queued."""

import argparse
import ctypes
import gc
import math
import re
import time
from pathlib import Path

import torch


def checked_device(name):
    """For argparse."""
    try:
        return torch.zeros(1, device=name).device
    except (AssertionError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise argparse.ArgumentTypeError(f"PyTorch cannot use {name!r} here: {cause}") from error


def clock(device):
    """The time at which the device has finished all that it was given."""
    getattr(torch.get_device_module(device), "synchronize", lambda device: None)(device)
    return time.perf_counter()


def peak_megabytes(device, work):
    """How far `work()` raises a GPU's allocated memory, or on Linux the host's resident size."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return (torch.cuda.max_memory_allocated(device) - before) / 2**20
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        work()
        return math.nan
    before = _process_megabytes("VmRSS")
    work()
    return _process_megabytes("VmHWM") - before


def _process_megabytes(name):
    return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def on_host(x):
    """A tensor, or a list of them, in a form that NumPy takes."""
    if isinstance(x, list):
        return [*map(on_host, x)]
    return x.detach().cpu() if isinstance(x, torch.Tensor) else x
