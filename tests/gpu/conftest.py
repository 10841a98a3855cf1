"""These tests take a GPU if there is one, and else a strict interpreter on an emulated device."""

import contextlib
import importlib.util
import os
import warnings

import pytest
import torch

from torch_apda._kernels.triton import backend

HAS_GPU = torch.cuda.is_available()
if importlib.util.find_spec("triton") is None:
    pytest.exit("Triton is not installed, so its kernels were not tested.", returncode=0)
if not HAS_GPU:
    os.environ["APDA_BACKEND"] = "triton"
    import accelerator
    import strict_triton


def pytest_report_header():
    return f"device: {torch.cuda.get_device_name() if HAS_GPU else 'emulated; there is no GPU'}"


@pytest.fixture
def on_device():
    """A context for work on the device, which it yields. With several GPUs, not the current one."""
    if HAS_GPU:
        return lambda: contextlib.nullcontext(torch.device("cuda", torch.cuda.device_count() - 1))
    return lambda: accelerator.running(has_double=True)


@pytest.fixture
def emulator():
    if HAS_GPU:
        pytest.skip("only the emulated device counts launches and refuses races")
    return strict_triton


@pytest.fixture
def unchecked(monkeypatch):
    """Spare the interpreter the kernels' own checks, where a test makes the same comparison."""
    if not HAS_GPU:
        monkeypatch.setattr(backend, "_run", lambda *arguments: None)


@pytest.fixture(autouse=True)
def _no_quiet_fallback(monkeypatch):
    monkeypatch.setattr(backend, "_faults", {})
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "torch_apda carries on")
        yield
