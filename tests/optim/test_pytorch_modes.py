"""PyTorch's modes, lazy modules, and the process's settings."""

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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_an_optimizer_lives_its_whole_life_in_a_compiled_function(kind):
    def restored(data):
        x, y = (data / 2).requires_grad_(), (data / 3).requires_grad_()
        optimizer = build(kind, [x], ta.TV(0.1), constraint=ta.Box(0, 1))
        optimizer.add_param_group({"params": [y]})
        ta.solve(optimizer, lambda: (x + y - data).square().sum() / 4, tol=0, max_steps=5)
        optimizer.load_state_dict(optimizer.state_dict())
        optimizer.restart()
        optimizer.step()
        optimizer.eval()
        return x + optimizer.penalty() + optimizer.duals[0] + optimizer.operator_norm

    torch.compiler.reset()
    compiled = torch.compile(restored, backend="eager")
    assert torch.equal(compiled(blocky(6, 7)), restored(blocky(6, 7)))


@pytest.mark.slow
def test_the_solvers_run_in_a_compiled_function():
    weight = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)

    def layer(data):
        x = ta.differentiable_solve(lambda x: (x - data).square().sum(), data, ta.TV(weight))
        return (x * ta.denoise(data) * ta.denoise(data, ta.TGV(0.1))).sum()

    torch.compiler.reset()
    found, expected = (f(blocky(16, 16)) for f in (torch.compile(layer, backend="eager"), layer))
    assert found == expected
    assert torch.autograd.grad(found, weight) == torch.autograd.grad(expected, weight)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, {"stochastic": True}])
def test_steps_inside_one_autocast_block_reach_the_layers_copy_of_its_weight(options):
    inputs, layer = torch.randn(40, 6), torch.nn.Linear(6, 1, bias=False)
    targets = inputs[:, :1] + 0.3 * torch.randn(40, 1)
    least = (inputs @ torch.linalg.lstsq(inputs, targets).solution - targets).square().mean()
    optimizer = ta.AcceleratedAPDA(layer.parameters(), **options)
    with torch.autocast("cpu"):
        ta.solve(optimizer, lambda: (layer(inputs) - targets).square().mean(), max_steps=150)
        assert (layer(inputs) - targets).square().mean() < 1.05 * least


@pytest.mark.parametrize("options", [{}, {"stochastic": True}, {"fused": False}])
@pytest.mark.parametrize("count", [1, 3])
def test_a_gradient_of_zeros_may_have_no_memory(count, options):
    def ending(gradient_of):
        xs = [torch.linspace(0, 1, 12).sin().requires_grad_() for _ in range(count)]
        optimizer = ta.AcceleratedAPDA(xs, regularizer=ta.L1(0.1), **options)
        for _ in range(3):
            for x in xs:
                x.grad = gradient_of(x)
            optimizer.step()
        return xs

    lazy = ending(lambda x: torch.autograd.grad(x.sgn().sum(), x)[0])
    torch.testing.assert_close(lazy, ending(torch.zeros_like), atol=0, rtol=0)
