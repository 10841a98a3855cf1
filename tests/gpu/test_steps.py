"""The optimizers and the one-call functions on the device, as users meet them."""

import copy

import pytest
import torch
from torch.utils._pytree import tree_map_only

import torch_apda as ta
from fits import NETWORK, BlurredFit, Fit
from support import assert_identical, blocky, start_at
from torch_apda._denoise import denoiser
from torch_apda._kernels.triton import backend

CPU, F32 = torch.device("cpu"), torch.float32
pytestmark = pytest.mark.usefixtures("unchecked")

RUNS = {
    "APDA": ([(9, 11)], lambda xs, **more: ta.APDA(xs, ta.TV(0.05), **more)),
    "paper": (
        [(9, 11)],
        lambda xs, **more: ta.APDA(xs, ta.TGV(0.05), rule="paper", beta=2, **more),
    ),
    "accelerated": (
        [(9, 11)],
        lambda xs, **more: ta.AcceleratedAPDA(xs, ta.TV(0.01), constraint=ta.Box(0, 0.5), **more),
    ),
    "minibatch planes": (
        [(2, 9, 11)],
        lambda xs, **more: ta.APDA(xs, ta.TV(0.05), stochastic=True, **more),
    ),
    "minibatch network": (
        NETWORK,
        lambda xs, **more: ta.APDA(xs, None, ta.L1(0.05), stochastic=True, **more),
    ),
    "Adam, TV": ([(2, 9, 11)], lambda xs, **more: ta.APDA(xs, ta.TV(0.05), adam=True, **more)),
    "Adam, L1": (NETWORK, lambda xs, **more: ta.APDA(xs, None, ta.L1(0.05), adam=True, **more)),
    "network": (NETWORK, lambda xs, **more: ta.AcceleratedAPDA(xs, None, ta.L1(0.05), **more)),
}


def saved(optimizer):
    return tree_map_only(torch.Tensor, lambda x: x.cpu().clone(), optimizer.state_dict())


def resumed(name, device, values, checkpoint, **options):
    shapes, make = RUNS[name]
    fit = Fit(shapes, device)
    fit.params = [start_at(x.to(device)) for x in values[: len(shapes)]]
    optimizer = make(fit.params, **options)
    optimizer.load_state_dict(copy.deepcopy(checkpoint))
    return fit.run(optimizer, 3)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_equals_the_cpus_and_resumes_anywhere(name, on_device):
    shapes, make = RUNS[name]
    fit = Fit(shapes, CPU)
    optimizer = make(fit.params)
    from_cpu = fit.run(optimizer, 7), saved(optimizer)
    expected = fit.run(optimizer, 3)
    with on_device() as device:
        fit = Fit(shapes, device)
        optimizer = make(fit.params, fused=True)
        from_device = fit.run(optimizer, 7), saved(optimizer)
        found = fit.run(optimizer, 3)
        assert optimizer.fused
        assert_identical(resumed(name, device, *from_device), found)
        others = [
            resumed(name, device, *from_cpu),
            resumed(name, device, *from_device, fused=False),
        ]
    for result in (found, *others, resumed(name, CPU, *from_device)):
        torch.testing.assert_close(result, expected, atol=1e-7, rtol=0)


def test_sums_do_not_depend_on_the_order_in_which_programs_finish(on_device):
    results = []
    for _ in range(2):
        with on_device() as device:
            fit = Fit([(33, 70)], device, F32)
            optimizer = ta.AcceleratedAPDA(fit.params, ta.TV(0.005))
            results.append([fit.run(optimizer, 4), saved(optimizer)])
    assert_identical(*results)


def test_edits_between_steps_are_noticed(on_device):
    def result(device):
        fit, weights = Fit([(9, 11)], device), torch.full((9, 11), 0.05, dtype=torch.float64)
        maps = [weights.numpy(), weights.clone().to(device)]
        penalties = [ta.TV(maps[0]), ta.TV(maps[1], isotropic=False), ta.TV(0.01, 1)]
        optimizer = ta.APDA(fit.params, penalties=penalties)
        fit.run(optimizer, 3)
        maps[0][2:] /= 5
        maps[1].data[4:] /= 5
        penalties[2].weight, optimizer.param_groups[0]["lr"] = 0.2, 0.5
        return fit.run(optimizer, 2)

    with on_device() as device:
        found = result(device)
    torch.testing.assert_close(found, result(CPU), atol=1e-9, rtol=0)


@pytest.mark.parametrize("name", ["APDA", "minibatch planes", "minibatch network"])
def test_a_gradient_that_is_not_finite_changes_nothing(name, on_device):
    shapes, make = RUNS[name]
    with on_device() as device:
        fit = Fit(shapes, device)
        optimizer = make(fit.params)
        before = fit.run(optimizer, 3), saved(optimizer)
        fit.params[-1].grad[..., -1] = torch.nan
        with pytest.raises(FloatingPointError, match=rf"A gradient .*shape \({shapes[-1][0]},"):
            optimizer.step()
        assert_identical((fit.run(optimizer, 0), saved(optimizer)), before)


def test_state_that_was_resized_is_refused(on_device):
    with on_device() as device:
        fit = Fit([(9, 11)], device)
        optimizer = ta.APDA(fit.params, ta.TV(0.05))
        fit.run(optimizer, 3)
        block = optimizer._engine.problem().blocks[0]
        block.duals[0].buffers[""] = optimizer.duals[0][:1]
        with pytest.raises(ValueError, match="A kernel refused its arguments"):
            block.updates.primal_dual(0.1, 0.1, 1.0)


@pytest.mark.parametrize("penalty", [ta.TV(0.05), ta.TGV(0.02)], ids=["TV", "TGV"])
def test_denoise(penalty, on_device, monkeypatch):
    monkeypatch.setattr(denoiser.Denoiser, "_splitting_pays", lambda *arguments: True)
    noisy = blocky(12, 14)
    with on_device() as device:
        found = ta.denoise(noisy.to(device), penalty, tol=1e-2).cpu()
    torch.testing.assert_close(found, ta.denoise(noisy, penalty, tol=1e-2), atol=1e-8, rtol=0)


def test_the_switches_mean_what_they_do_on_the_cpu(on_device, monkeypatch):
    with on_device() as device:
        xs = Fit([(5, 6)], device).params
        assert ta.APDA(xs, ta.TV(0.1)).fused
        assert not ta.APDA(xs, ta.TV(0.1), fused=False).fused
        with pytest.raises(ValueError, match="no kernel for Nuclear"):
            ta.APDA(xs, None, ta.Nuclear(0.1), fused=True)
        monkeypatch.setenv("APDA_DISABLE_KERNELS", "1")
        assert not ta.APDA(xs, ta.TV(0.1)).fused
        with pytest.raises(ValueError, match="APDA_DISABLE_KERNELS is set"):
            ta.APDA(xs, ta.TV(0.1), fused=True)
        monkeypatch.setenv("APDA_BACKEND", "tritn")
        with pytest.raises(ValueError, match="APDA_BACKEND must be 'triton' or unset"):
            ta.APDA(xs, ta.TV(0.1))


def test_without_triton_or_on_another_device_the_plain_back_end_runs_quietly(monkeypatch):
    monkeypatch.delenv("APDA_BACKEND", raising=False)
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    absence = backend.TritonBackend()._absence
    assert "not the CPU or a CUDA" in absence(torch.device("mps"))
    monkeypatch.setattr("torch_apda._kernels.triton.backend._capability", lambda device: (8, 0))
    assert absence(torch.device("cuda", 0)) == ""
    monkeypatch.setattr(backend, "_is_installed", lambda: False)
    assert absence(torch.device("cuda", 0)) == "Triton is not installed"


def test_quasi_newton_steps_in_the_spectral_metric_equal_the_cpus(on_device):
    def ending(device):
        fit = BlurredFit([(20, 24)], device)
        optimizer = ta.AcceleratedAPDA(fit.params, ta.TV(1e-3), constraint=ta.Box(0, 0.5))
        found = fit.run(optimizer, 9)
        assert {"spectrum", "metric", "pairs"} <= optimizer.state[fit.params[0]].keys()
        return found

    with on_device() as device:
        found = ending(device)
    torch.testing.assert_close(found, ending(CPU), atol=1e-7, rtol=0)


def test_a_ridge_on_minibatches_equals_the_cpus(on_device):
    def ends(device):
        fit = Fit(NETWORK, device, torch.float32)
        optimizer = ta.APDA(fit.params, None, ta.SquaredL2(0.05), stochastic=True, fused=True)
        return fit.run(optimizer, 4)

    expected = ends(CPU)
    with on_device() as device:
        torch.testing.assert_close(ends(device), expected, atol=1e-5, rtol=1e-4)
