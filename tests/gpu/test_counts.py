"""Launches, bytes, waits and compilations, which only the emulated device can count."""

from collections import Counter

import pytest
import torch

import torch_apda as ta
from fits import Fit
from torch_apda._kernels.triton import backend

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="a real GPU counts nothing")

# Steps to take, and the most launches, bytes for each entry, and waits in one.
BUDGETS = {
    "`APDA`, TV": (20, 3, 80, 1),
    "`AcceleratedAPDA`, TV": (12, 9, 350, 3),
    "minibatches, TV": (3, 3, 117, 1),
    "minibatches, L1 on 60 tensors": (3, 6, 94, 1),
}


@pytest.mark.parametrize("name", BUDGETS)
def test_a_step_keeps_to_its_budget(name, on_device, unchecked):
    from counts import counted  # it switches the interpreter on

    steps, launches, bytes_moved, waits = BUDGETS[name]
    with on_device() as device:
        found = counted(name, device, steps)
    assert found["launches"] <= launches
    assert found["bytes"] <= bytes_moved
    assert 1 <= found["waits"] <= waits
    assert found["uploads"] <= 1


@pytest.mark.parametrize(
    ("name", "launches"), [*zip(BUDGETS, (5, 9, 3, 6), strict=True)], ids=list(BUDGETS)
)
def test_the_mean_keeps_to_a_budget_too(name, launches, on_device, unchecked):
    """A median would hide a few costly steps."""
    from counts import counts_by_step, set_up

    early, late = (2, 1) if "minibatch" in name else (6, 6)
    with on_device() as device:
        fit, optimizer = set_up(name, device)
        if "minibatch" not in name:
            optimizer._engine.stepper.schedule.count = 10**6  # probes are rare, and not fused
        fit.run(optimizer, early)
        counts = sum(counts_by_step(fit, optimizer, late), Counter())
    assert counts["launches"] <= launches * late
    assert counts["bytes"] <= BUDGETS[name][2] * late * sum(x.numel() for x in fit.params)
    assert counts["uploads"] <= late
    assert counts["waits"] == late or "Accelerated" in name


def test_a_closure_and_settings_on_the_device_add_no_wait(on_device, emulator, unchecked):
    with on_device() as device:
        fit, weight, lr = Fit([(5,), (3, 4)], device), *torch.tensor([0.05, 0.9]).to(device)
        optimizer = ta.APDA(fit.params, None, ta.L1(weight), lr=lr, stochastic=True)
        for _ in range(3):
            before = emulator.COUNTS["waits"]
            optimizer.step(lambda: fit.set_gradients() or fit.params[0].sum())
        assert emulator.COUNTS["waits"] == before + 1


RUNS = {
    "APDA": ([(23,)], lambda xs: ta.APDA(xs, ta.TV(0.05, 1))),
    "accelerated": ([(23,)], lambda xs: ta.AcceleratedAPDA(xs, ta.TV(0.05, 1))),
    "minibatches": ([(23,)], lambda xs: ta.APDA(xs, ta.TV(0.05, 1), stochastic=True)),
    "network": ([(5,), (3, 4)], lambda xs: ta.APDA(xs, None, ta.L1(0.05), stochastic=True)),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_compiles_few_kernels_and_checks_each(name, on_device, emulator, monkeypatch):
    checked, check, launched = set(), backend._run, set()

    def noting(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(emulator, "VARIANTS", checked)
            check(*arguments)

    monkeypatch.setattr(emulator, "VARIANTS", launched)
    monkeypatch.setattr(backend, "_passed", set())
    monkeypatch.setattr(backend, "_run", noting)
    shapes, make = RUNS[name]
    with on_device() as device:
        fit = Fit(shapes, device)
        optimizer = make(fit.params)
        fit.run(optimizer, 8)
        optimizer.penalty(), optimizer.residuals()
    assert launched
    assert launched <= checked
    assert len(checked) <= 16
