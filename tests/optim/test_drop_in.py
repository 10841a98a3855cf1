"""The torch.optim contract: kinds of parameters, groups, schedulers and mixed precision."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook

import torch_apda as ta
from catalogue import CASES, flat
from support import (
    ADAPTIVE,
    OPTIMIZERS,
    assert_identical,
    blocky,
    build,
    run,
    snapshot,
    start_at,
    weighted_fit,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DATA = blocky(8, 9)
each_optimizer = pytest.mark.parametrize("kind", OPTIMIZERS)
each_adaptive = pytest.mark.parametrize("kind", ADAPTIVE)


def fit(x):
    return 0.5 * (x - DATA).square().sum()


def assert_denoised(x, tolerance=1e-3):
    np.testing.assert_allclose(flat(x.double()), CASES["isotropic_tv"]().solve()[0], atol=tolerance)


def shrunk(weight):
    return DATA.sign() * (DATA.abs() - weight).relu()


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
    assert_identical(results[1:], [results[0], results[0]])


@each_optimizer
def test_groups_have_their_own_parts(kind):
    xs = [start_at(DATA + 0.5) for _ in range(5)]
    groups = [
        {"params": [("image", xs[0])], "lr": 0.5},
        {"params": [("sparse", xs[1])], "operator": None, "regularizer": ta.L1(0.2)},
        {"params": [("free", xs[2])], "regularizer": None},
        {"params": [("boxed", xs[3])], "regularizer": None, "constraint": ta.Box(0, 0.3)},
        {"params": [("held", xs[4])], "lr": 0.0},
    ]
    optimizer = build(kind, groups, ta.Gradient(), ta.L21(0.1))
    assert ta.solve(optimizer, lambda: sum(map(fit, xs)), tol=1e-5).converged
    assert_denoised(xs[0])
    expected = [shrunk(0.2), DATA, DATA.clamp(0, 0.3), DATA + 0.5]
    torch.testing.assert_close([x.detach() for x in xs[1:]], expected, atol=1e-4, rtol=0)
    assert optimizer.state_dict()["param_groups"][1]["param_names"] == ["sparse"]


@each_adaptive
@pytest.mark.parametrize("how", ["add_param_group", "thaw", "first gradient"])
def test_a_stiffer_parameter_joins_in_mid_run(kind, how):
    x, late = start_at(DATA), start_at(DATA + 0.5).requires_grad_(how != "thaw")
    group = {"params": [late], "operator": None, "regularizer": ta.L1(20.0)}
    optimizer = kind([{"params": [x]}] + [group] * (how != "add_param_group"), ta.TV(0.1))
    run(optimizer, lambda: fit(x), 30)
    assert torch.equal(late, DATA + 0.5)
    if how == "thaw":
        assert not optimizer.state[late]
        late.requires_grad_()
    elif how == "add_param_group":
        optimizer.add_param_group(group)
    for _ in range(10):
        run(optimizer, lambda: fit(x) + 100 * fit(late), 1)
        assert late.abs().max() < 2
    ta.solve(optimizer, lambda: fit(x) + 100 * fit(late), tol=1e-6)
    assert_denoised(x)
    torch.testing.assert_close(late.detach(), shrunk(0.2), atol=1e-4, rtol=0)


@each_optimizer
def test_no_gradient_means_no_step(kind):
    x, sometimes = start_at(DATA), start_at(DATA)
    optimizer = build(kind, [x, sometimes], ta.TV(0.1), constraint=ta.Box(-1, 2))
    before = snapshot(optimizer)
    optimizer.step()
    assert_identical(snapshot(optimizer), before)
    run(optimizer, lambda: fit(x) + fit(sometimes), 4)
    held = sometimes.detach().clone()
    run(optimizer, lambda: fit(x), 20)
    assert torch.equal(sometimes, held)


@each_adaptive
def test_sparse_gradients(kind):
    tables = [
        nn.Embedding.from_pretrained(DATA.clone(), False, sparse=sparse) for sparse in (True, False)
    ]
    for table in tables:
        optimizer = kind(table.parameters(), None, ta.L1(0.01))
        run(optimizer, lambda table=table: (table(torch.tensor([1, 3, 3])) - 1).square().sum(), 10)
    torch.testing.assert_close(tables[0].weight, tables[1].weight)


@each_optimizer
@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize(
    "rearranged",
    [
        lambda x: x.mT.contiguous().mT,
        lambda x: x.contiguous(memory_format=torch.channels_last),
        lambda x: x.repeat_interleave(2, -1)[..., ::2],
    ],
)
def test_memory_layout_does_not_matter(kind, fused, rearranged):
    data = blocky(2, 3, 4, 5)
    xs = [nn.Parameter(data.clone()), nn.Parameter(rearranged(data))]
    strides = xs[1].stride()
    for x in xs:
        run(build(kind, [x], ta.TV(0.01), fused=fused), lambda x=x: weighted_fit(data)(x), 6)
    assert torch.equal(*xs)
    assert xs[1].stride() == strides != xs[0].stride()


@each_adaptive
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_and_mixed_dtypes(kind, dtype):
    for dtypes in ([dtype], [dtype, torch.float32, torch.float64]):
        xs = [start_at(DATA.to(precision)) for precision in dtypes]
        optimizer = kind(xs, ta.TV(0.1))
        run(optimizer, lambda xs=xs: sum(0.5 * (x - DATA.to(x)).square().sum() for x in xs), 300)
        for x in xs:
            assert_denoised(x, torch.finfo(dtype).eps + 1e-3)


def test_half_precision_sums_do_not_overflow():
    x = start_at(torch.zeros(100_000, dtype=torch.float16))
    run(ta.APDA([x], None, ta.L1(1.0)), lambda: 0.5 * (x.float() - 300).square().sum(), 100)
    assert (x == 299).all()


def test_empty_and_scalar_parameters():
    empty, scalar = start_at(torch.zeros(0, 3)), start_at(torch.tensor(3.0))
    for kind in ADAPTIVE:
        optimizer = kind([empty, scalar], None, ta.L1(1.0), constraint=ta.NonNegative())
        ta.solve(optimizer, lambda: (scalar - 2) ** 2 + empty.sum())
        assert scalar.item() == pytest.approx(1.5, abs=1e-3)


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
@pytest.mark.parametrize("edit", ["in place", "through data", "new data"])
def test_a_parameter_changed_between_steps(kind, edit):
    x = start_at(DATA)
    optimizer = kind([x], ta.TV(0.1))
    run(optimizer, lambda: fit(x), 10)
    reloaded = 5 * torch.rand_like(x)
    if edit == "new data":
        x.data = reloaded
    else:
        (x.detach() if edit == "in place" else x.data).copy_(reloaded)
    run(optimizer, lambda: fit(x), 1)
    assert optimizer.smoothness == pytest.approx(1)
    run(optimizer, lambda: fit(x), 400)
    assert_denoised(x)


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
@pytest.mark.parametrize("shape", [(), (9,), (8, 9)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("in_place", [True, False])
def test_a_weight_or_bound_edited_through_data_takes_effect(kind, shape, dtype, in_place):
    weight, high = torch.ones(shape, dtype=dtype), torch.ones(shape, dtype=dtype)
    x = start_at(DATA)
    optimizer = kind([x], None, ta.L1(weight), constraint=ta.Box(high=high), fused=True)
    run(optimizer, lambda: fit(x), 5)
    for tensor in (weight, high):
        if in_place:
            tensor.data.fill_(0.25)
        else:
            tensor.data = torch.full_like(tensor, 0.25)
    run(optimizer, lambda: fit(x), 300)
    torch.testing.assert_close(x.detach(), shrunk(0.25).clamp(max=0.25), atol=1e-4, rtol=0)


@pytest.mark.parametrize("width", [9, 40])
def test_a_kernel_edited_through_data_takes_effect(width):
    kernel, x = torch.rand(3, 3), torch.rand(8, width)
    blur = ta.Convolution(kernel)
    before = blur(x)
    kernel.data.mul_(2)
    torch.testing.assert_close(blur(x), 2 * before)


def test_a_part_replaced_in_the_group_or_an_operator_edited_takes_effect():
    x, matrix = start_at(DATA), torch.eye(8, dtype=torch.float64)
    optimizer = ta.APDA([x], matrix, ta.L1(1.0))
    run(optimizer, lambda: fit(x), 5)
    optimizer.param_groups[0]["regularizer"] = ta.L1(0.02)
    matrix *= 10
    ta.solve(optimizer, lambda: fit(x), tol=1e-6)
    assert optimizer.operator_norm >= 10
    torch.testing.assert_close(x.detach(), shrunk(0.2), atol=1e-4, rtol=0)


@each_adaptive
def test_duals_give_a_warm_start(kind):
    x = start_at(DATA)
    first = kind([x], ta.TV(0.1))
    ta.solve(first, lambda: fit(x), tol=1e-8)
    second = kind([x], ta.TV(0.1))
    second.duals = first.duals
    assert second.duals[0].data_ptr() != first.duals[0].data_ptr()
    assert ta.solve(second, lambda: fit(x), check_every=1).steps == 2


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
