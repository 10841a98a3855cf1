"""The torch.optim contract: closures, schedulers, hooks, mixed precision and compilation."""

import pytest
import torch
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook

import torch_apda as ta
from small_denoising import DATA, assert_denoised, fit
from support import ADAPTIVE, OPTIMIZERS, assert_identical, build, run, snapshot, start_at

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
each_optimizer = pytest.mark.parametrize("kind", OPTIMIZERS)
each_adaptive = pytest.mark.parametrize("kind", ADAPTIVE)


@each_optimizer
def test_closures_accumulation_and_either_zero_grad_agree(kind):
    def with_closure(x, optimizer):
        def closure():
            optimizer.zero_grad()
            loss = fit(x)
            loss.backward()
            return loss

        expected = fit(x)
        with torch.no_grad():
            assert optimizer.step(closure) == expected

    def accumulating(x, optimizer):
        for _ in range(2):
            (fit(x) / 2).backward()
        optimizer.step()
        optimizer.zero_grad(set_to_none=False)

    results = []
    for step in (
        lambda x, optimizer: run(optimizer, lambda: fit(x), 1),
        with_closure,
        accumulating,
    ):
        x = start_at(DATA)
        optimizer = build(kind, [x], ta.TV(0.1))
        for _ in range(8):
            step(x, optimizer)
        results.append(snapshot(optimizer))
    results = [(xs, saved["state"]) for xs, saved in results]  # `progress` counts closures' calls
    assert_identical(results[1:], [results[0], results[0]])


@each_adaptive
def test_a_schedule_that_warms_up_from_zero(kind):
    x = start_at(DATA + 1)
    optimizer = kind([x], ta.TV(0.1))
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(step / 50, 1))
    for step in range(400):
        run(optimizer, lambda: fit(x), 1)
        assert torch.equal(x, DATA + 1) == (step == 0)
        assert optimizer.param_groups[0]["lr"] == min(step / 50, 1)
        scheduler.step()
    assert_denoised(x)


def test_lr_multiplies_the_step():
    x = start_at(DATA + 1)
    optimizer = ta.APDA([x], lr=0.25)
    run(optimizer, lambda: fit(x), 5)
    before = x.detach().clone()
    run(optimizer, lambda: fit(x), 1)
    torch.testing.assert_close(x.detach(), before - 0.25 * optimizer.tau * x.grad)


def test_step_hooks_run_once():
    x, calls = start_at(DATA), []
    optimizer = ta.APDA([x], ta.TV(0.1))
    optimizer.register_step_pre_hook(lambda optimizer, *_: calls.append(optimizer.steps))
    optimizer.register_step_post_hook(lambda optimizer, *_: calls.append(optimizer.steps))
    run(optimizer, lambda: fit(x), 2)
    assert calls == [0, 1, 1, 2]


def test_global_hooks_and_the_profiler_see_a_step():
    x, calls = start_at(DATA), []
    optimizer = ta.APDA([x], ta.TV(0.1))
    with register_optimizer_step_post_hook(lambda optimizer, *_: calls.append(optimizer.steps)):
        run(optimizer, lambda: fit(x), 1)
    with torch.profiler.profile() as profile:
        run(optimizer, lambda: fit(x), 1)
    assert calls == [1]
    assert "Optimizer.step#APDA.step" in [event.name for event in profile.events()]


@each_adaptive
@pytest.mark.parametrize("restart", [True, False])
def test_carrying_on_when_the_loss_and_weight_change(kind, restart):
    x, penalty = start_at(DATA), ta.TV(1.0)
    optimizer = kind([x], penalty)
    run(optimizer, lambda: fit(x + 0.3), 300)
    penalty.weight = 0.3
    if restart:
        optimizer.restart()
    run(optimizer, lambda: 3 * fit(x), 300 if restart else 3000)
    assert_denoised(x)


@each_adaptive
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_with_a_gradient_scaler(kind, dtype):
    inputs = torch.randn(200, 10)
    targets = inputs @ torch.randn(10, 1) + 0.3 * torch.randn(200, 1)
    objectives = []
    for enabled in (False, True):
        model = nn.Linear(10, 1, bias=False)
        optimizer = kind(model.parameters(), torch.ones(1, 1), ta.L1(0.05))
        scaler = torch.amp.GradScaler("cpu", init_scale=2.0**20, enabled=enabled)
        for _ in range(150):
            optimizer.zero_grad()
            with torch.autocast("cpu", dtype, enabled=enabled):
                loss = nn.functional.mse_loss(model(inputs), targets)
                scaler.scale(loss).backward()
                scaler.step(optimizer)
            scaler.update()
        objectives.append(loss.item() + optimizer.penalty())
    assert objectives[1] == pytest.approx(objectives[0], rel=0.01)


def test_a_compiled_model_and_step_do_not_recompile():
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    x = start_at(DATA)
    optimizer = ta.APDA([x], ta.TV(0.1))
    loss, step = torch.compile(fit, backend=backend), torch.compile(optimizer.step, backend=backend)
    for _ in range(300):
        optimizer.zero_grad()
        loss(x).backward()
        step()
    assert len(graphs) == 1
    assert_denoised(x)
