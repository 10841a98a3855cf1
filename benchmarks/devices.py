"""What a benchmark needs to run on a device whose work is queued."""

import argparse
import time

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


def on_host(x):
    """A tensor, or a list of them, in a form that NumPy takes."""
    if isinstance(x, list):
        return [*map(on_host, x)]
    return x.detach().cpu() if isinstance(x, torch.Tensor) else x
