"""A kernel that is wrong, or cannot run, costs one warning and nothing else."""

import warnings

import pytest
import torch

import torch_apda as ta
from support import blocky, run, start_at
from torch_apda._denoise import denoiser
from torch_apda._kernels.triton import backend
from torch_apda._kernels.triton.kernels import measures, moments, steps
from torch_apda._kernels.triton.records import Data
from torch_apda._kernels.triton.walk import Walk

DATA = blocky(23)


@pytest.fixture(autouse=True)
def _nothing_is_trusted_yet(monkeypatch):
    monkeypatch.setattr(backend, "_passed", set())
    monkeypatch.setattr(denoiser.Denoiser, "_splitting_pays", lambda *arguments: True)


def stepping(kind, count=1, penalty=None, **options):
    def use(device):
        xs, data = [start_at(DATA.to(device) / 2) for _ in range(count)], DATA.to(device)
        parts = (
            (ta.TV(0.05, 1, boundary="periodic"),) if count == 1 else (None, penalty or ta.L1(0.05))
        )
        optimizer = kind(xs, *parts, **options)
        run(optimizer, lambda: sum((x - data).pow(4).sum() for x in xs), 4)
        return [*xs, *optimizer.duals], optimizer.fused

    return use


def denoising(device):
    return [ta.denoise(DATA.to(device), ta.TV(0.2, 1, boundary="periodic"), tol=1e-3)], False


USES = {
    "secant": (measures, stepping(ta.APDA)),
    "ascend": (steps, stepping(ta.APDA)),
    "descend": (steps, stepping(ta.APDA)),
    "sweep": (steps, stepping(ta.AcceleratedAPDA)),
    "extrapolate": (steps, stepping(ta.AcceleratedAPDA, constraint=ta.Box(0, 1))),
    "moment_sums": (moments, stepping(ta.APDA, stochastic=True)),
    "moment_step": (moments, stepping(ta.APDA, 3, stochastic=True)),
    "group_step": (moments, stepping(ta.APDA, 2, ta.Huber(0.1, 0.2, 0), stochastic=True)),
    "measure": (measures, denoising),
}


def sabotage(monkeypatch, victim, fault):
    launch = Walk.launch

    def faulty(walk, kernel, *arguments, **options):
        if kernel is victim:
            arguments = [fault(x) if isinstance(x, Data) else x for x in arguments]
        launch(walk, kernel, *arguments, **options)

    monkeypatch.setattr(Walk, "launch", faulty)


def slightly_wrong(data):
    return data._replace(numbers=data.numbers * 1.001)


def outcome(use, on_device):
    """The results, the warnings, and the next random numbers."""
    torch.manual_seed(0)
    with on_device() as device, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (results, is_fused), _ = use(device), use(device)
        results = [x.detach().cpu() for x in results] + [
            torch.rand(3),
            torch.rand(3, device=device).cpu(),
        ]
    return results, is_fused, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("name", USES)
def test_a_wrong_kernel_is_caught_before_it_touches_anything(name, on_device, monkeypatch):
    module, use = USES[name]
    with monkeypatch.context() as patch:
        patch.setenv("APDA_DISABLE_KERNELS", "1")
        expected, _, _ = outcome(use, on_device)
    sabotage(monkeypatch, getattr(module, name), slightly_wrong)
    found, is_fused, (message,) = outcome(use, on_device)
    assert "differs from plain PyTorch" in message
    assert not is_fused
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=0)


def test_a_kernel_that_forgets_its_last_tile_is_caught(on_device, monkeypatch):
    launch = Walk.launch

    def short(walk, kernel, *arguments, programs=0, **options):
        programs = max((programs or walk.tiles) - (kernel is steps.descend), 1)
        launch(walk, kernel, *arguments, programs=programs, **options)

    monkeypatch.setattr(Walk, "launch", short)
    (message,) = outcome(stepping(ta.APDA), on_device)[2]
    assert "primal_dual kernel failed" in message


def test_a_missing_compiler_is_named_and_fused_true_refuses(on_device, monkeypatch):
    def uncompiled(data):
        raise RuntimeError("Failed to find C compiler")

    sabotage(monkeypatch, measures.secant, uncompiled)
    _, is_fused, (message,) = outcome(stepping(ta.APDA), on_device)
    assert "Failed to find C compiler" in message
    assert not is_fused
    with on_device() as device, pytest.raises(ValueError, match=r"fused=True.*C compiler"):
        stepping(ta.APDA, fused=True)(device)


def test_running_out_of_memory_is_not_held_against_a_kernel(on_device, monkeypatch):
    def exhausted(data):
        raise torch.OutOfMemoryError

    with on_device() as device:
        with monkeypatch.context() as patch:
            sabotage(patch, measures.secant, exhausted)
            with pytest.raises(torch.OutOfMemoryError):
                stepping(ta.APDA)(device)
        assert stepping(ta.APDA)(device)[1]


def test_a_check_may_come_in_any_mode(on_device):
    with on_device() as device:
        optimizer = ta.APDA([start_at(DATA.to(device))], ta.TV(0.1, 1))
        with torch.inference_mode(), torch.autocast("cpu"):
            found = optimizer.penalty()
        assert stepping(ta.APDA)(device)[1]
    assert found == pytest.approx(0.1 * DATA.diff().abs().sum().item())
