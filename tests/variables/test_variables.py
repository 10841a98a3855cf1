"""Parameters that join late, sit steps out, or are edited between steps."""

import pytest
import torch

import torch_apda as ta
from small_denoising import DATA, assert_denoised, fit, shrunk
from support import ADAPTIVE, OPTIMIZERS, assert_identical, build, run, snapshot, start_at

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
each_optimizer = pytest.mark.parametrize("kind", OPTIMIZERS)
each_adaptive = pytest.mark.parametrize("kind", ADAPTIVE)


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


def test_empty_and_scalar_parameters():
    empty, scalar = start_at(torch.zeros(0, 3)), start_at(torch.tensor(3.0))
    for kind in ADAPTIVE:
        optimizer = kind([empty, scalar], None, ta.L1(1.0), constraint=ta.NonNegative())
        ta.solve(optimizer, lambda: (scalar - 2) ** 2 + empty.sum())
        assert scalar.item() == pytest.approx(1.5, abs=1e-3)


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
