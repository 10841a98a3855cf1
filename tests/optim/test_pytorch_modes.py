"""PyTorch's modes and transforms, edits behind the optimizer's back, and the process's settings."""

import subprocess
import sys
import textwrap

import numpy as np
import pytest
import torch
from torch import nn

import torch_apda as ta
from catalogue import CASES, flat
from support import ADAPTIVE, OPTIMIZERS, blocky, build, run, start_at

each_adaptive = pytest.mark.parametrize("kind", ADAPTIVE)
OPERATORS = {
    "gradient": ta.Gradient(channel_dim=-1),
    "convolution": ta.Convolution(np.arange(6.0).reshape(2, 3)),
    "wavelet": ta.Wavelet("db2", 2),
    "masked spectrum": ta.Mask(np.arange(40.0)) @ ta.FFT(),
}


@each_adaptive
@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_a_validation_loop_can_solve_on_its_own_batch(kind, mode):
    case = CASES["isotropic_tv"]()
    x = start_at(case.start)
    with mode():
        batch, ones = case.start.clone(), torch.ones_like(x)
        optimizer = kind([x], ta.TV(0.1))
        assert ta.solve(optimizer, lambda: 0.5 * (ones * (x - batch)).square().sum()).converged
        through = ta.differentiable_solve(
            lambda x: 0.5 * (ones * x - batch).square().sum(), batch, ta.TV(0.1)
        )
    run(optimizer, lambda: case.loss(x), 5)
    for answer in (x, through):
        np.testing.assert_allclose(flat(answer), case.solve()[0], atol=1e-3)


@each_adaptive
def test_a_default_device_does_not_capture_the_optimizers_own_tensors(kind):
    data, stiffness, answers = blocky(16, 16), torch.logspace(0, 3, 16), []
    for device in ("cpu", "meta"):
        x = start_at(data / 2)
        with torch.device(device):
            penalties = [ta.TV(0.1), ta.Penalty(ta.Wavelet("haar"), ta.L1(np.full(16, 0.01)))]
            optimizer = kind([x], penalties=penalties, constraint=ta.Box(0, 1))
            ta.solve(
                optimizer, lambda x=x: (stiffness * (x - data).square()).sum(), tol=0, max_steps=20
            )
            answers.append((x, ta.denoise(data)))
    torch.testing.assert_close(*answers)


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_work_under_torch_func(name):
    operator, batch = OPERATORS[name], blocky(2, 3, 6, 40)

    def energy(x):
        return operator(x).abs().square().sum()

    x = start_at(batch[0])
    torch.testing.assert_close(
        torch.vmap(torch.func.grad(energy))(batch)[0], *torch.autograd.grad(energy(x), x)
    )
    torch.testing.assert_close(
        torch.func.jvp(operator, (batch[0],), (batch[1],))[1], operator(batch[1])
    )


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_a_lazy_module_trains_as_a_ready_one_does(kind):
    inputs, results = torch.randn(9, 4) / 4, []
    for model in (nn.LazyLinear(2), nn.Linear(4, 2)):
        optimizer = build(kind, model.parameters(), None, ta.L1(0.01))
        model(inputs)
        for param in model.parameters():
            nn.init.constant_(param, 0.3)
        run(optimizer, lambda model=model: model(inputs).square().mean(), 6)
        results.append(list(model.parameters()))
    torch.testing.assert_close(*results)


def step_with_fused_sgd(layer):
    layer.weight.grad = -7 * layer.weight.detach()
    torch.optim.SGD([layer.weight], 1.0, fused=True).step()


@each_adaptive
@pytest.mark.parametrize(
    "edit",
    [
        lambda layer: layer.weight.data.mul_(8),
        lambda layer: layer.weight.detach().numpy().__imul__(8),
        lambda layer: layer.load_state_dict({"weight": 8 * layer.weight.detach()}, assign=True),
        step_with_fused_sgd,
    ],
)
@pytest.mark.parametrize("wrap", [lambda layer: layer, lambda layer: lambda x: layer(x)])
def test_the_norm_bound_follows_any_edit(kind, edit, wrap):
    layer, x = nn.Linear(6, 4, bias=False), start_at(torch.randn(6))
    optimizer = kind([x], wrap(layer), ta.L1(0.01))
    run(optimizer, lambda: (x - 1).square().sum(), 4)
    edit(layer)
    run(optimizer, lambda: (x - 1).square().sum(), 1)
    exact = torch.linalg.matrix_norm(layer.weight, 2).item()
    assert exact <= optimizer._problem().norm <= 1.2 * exact


def test_an_operator_that_drifts_is_followed_cheaply():
    layer, x, calls = nn.Linear(6, 4, bias=False), start_at(torch.randn(6)), []
    layer.register_forward_hook(lambda *_: calls.append(1))
    optimizer = ta.APDA([x], layer, ta.L1(0.01))
    for step in range(60):
        layer.weight.data.mul_(1.02).add_(0.002 * torch.randn(4, 6))
        run(optimizer, lambda: (x - 1).square().sum(), 1)
        assert optimizer._problem().norm >= torch.linalg.matrix_norm(layer.weight, 2)
        if step == 9:
            calls.clear()
    assert len(calls) <= 5 * 50


@pytest.mark.parametrize("key", ["weight_decay", "penalty", "regulariser"])
def test_a_group_key_that_is_ignored_is_pointed_out(key):
    with pytest.warns(UserWarning, match=f"'{key}' is ignored"):
        ta.APDA([{"params": [start_at(blocky(3))], key: 0.1}])


def test_a_colour_image_with_its_channels_last():
    data = blocky(9, 10, 3)
    with pytest.warns(UserWarning, match="channel_dim=-1"):
        ta.APDA([start_at(data)], ta.TV(0.1))
    last, first = ta.TGV(0.1, channel_dim=-1), ta.TGV(0.1, channel_dim=0)
    expected = ta.denoise(data.permute(2, 0, 1), first, tol=1e-2).permute(1, 2, 0)
    torch.testing.assert_close(ta.denoise(data, last, tol=1e-2), expected, atol=1e-3, rtol=0)


def test_importing_and_solving_change_nothing_process_wide():
    script = """
        import multiprocessing, os, threading, warnings
        import numpy as np, torch
        torch.optim.SGD([torch.zeros(1)])

        def settings():
            return [
                dict(os.environ), list(warnings.filters), np.geterr(), torch.get_num_threads(),
                torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(),
                multiprocessing.get_start_method(True), threading.active_count(),
                (torch.tensor(1e-38) / 100).item(),
            ]

        data = torch.rand(200, 200)
        before = settings()
        import torch_apda as ta
        x = torch.nn.Parameter(ta.denoise(data))
        optimizer = ta.AcceleratedAPDA([x], lambda x: x.diff(), ta.L1(0.01))
        ta.solve(optimizer, lambda: (x - data).square().sum(), tol=0.1, progress=True)
        assert settings() == before
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], check=True)
