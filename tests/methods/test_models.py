"""Unlike scales, kinks, limited domains and exact zeros, at the defaults."""

import copy
import math
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F

import registration
import torch_apda as ta
from catalogue import CASES, flat, tv
from support import ADAPTIVE, assert_identical, blocky, run, snapshot, start_at

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
each_adaptive = pytest.mark.parametrize("kind", ADAPTIVE)


def image_and_offset(kind, unit):
    """An image beside a scalar, which is held in multiples of `unit`."""
    data, mask = (
        blocky(16, 16),
        torch.rand(16, 16, generator=torch.Generator().manual_seed(0)) < 0.5,
    )
    x, offset = start_at(data), start_at(torch.tensor(0.1 / unit, dtype=torch.float64))
    optimizer = kind([{"params": [x], "operator": ta.TV(0.05)}, {"params": [offset]}])

    def loss():
        return (x + unit * offset - data - 0.3).square().sum() + (mask * (x - data)).square().sum()

    return optimizer, loss


@each_adaptive
def test_units_hardly_change_the_gradient_count(kind):
    results = [ta.solve(*image_and_offset(kind, unit), check_every=5) for unit in (1e-3, 1, 1e3)]
    steps, objectives = zip(*((r.steps, r.history[-1].objective) for r in results), strict=True)
    assert max(steps) < 1.6 * min(steps) + 10
    assert max(objectives) == pytest.approx(min(objectives), rel=1e-4)


@each_adaptive
@pytest.mark.parametrize("fused", [True, False])
def test_the_minimiser_is_the_same_in_a_metric(kind, fused):
    shape = 5, 32
    data, curvature = blocky(*shape), torch.logspace(-1, 3, 32, dtype=torch.float64)
    x, unknown = start_at(0 * data), cp.Variable(data.numel())
    optimizer = kind([x], ta.TV(0.05), constraint=ta.Box(0.05, 0.5), fused=fused)
    ta.solve(optimizer, lambda: (curvature * (x - data).square()).sum(), tol=1e-5)
    fit = flat(curvature.expand(shape)) @ cp.square(unknown - flat(data))
    objective = cp.Minimize(fit + 0.05 * cp.sum(tv(unknown, shape)))
    cp.Problem(objective, [unknown >= 0.05, unknown <= 0.5]).solve(cp.CLARABEL)
    assert "metric" in optimizer.state[x]
    np.testing.assert_allclose(flat(x), unknown.value, atol=1e-3)


def test_raw_features_are_no_slower_than_standardised_ones():
    rows, units = torch.randn(200, 12, dtype=torch.float64), torch.logspace(-3, 3, 12)
    targets, steps = rows.sum(1) + torch.randn(200), []
    for features in (rows, rows * units):
        x = start_at(torch.zeros(12, dtype=torch.float64))
        result = ta.solve(ta.AcceleratedAPDA([x]), lambda: F.mse_loss(features @ x, targets))  # noqa: B023
        steps.append(result.steps)
        exact = torch.linalg.lstsq(features, targets[:, None]).solution[:, 0]
        torch.testing.assert_close(x.detach(), exact, rtol=1e-2, atol=0)
    assert steps[1] < steps[0] + 60


@pytest.mark.parametrize("seed", range(4))
def test_a_registration_neither_collapses_nor_runs_away(seed):
    torch.manual_seed(seed)
    shift, loss, penalty = registration.problem(24)[:3]
    optimizer, objectives = ADAPTIVE[seed % 2]([shift], penalty), []
    for _ in range(20):
        objectives.append(loss().item() + optimizer.penalty())
        run(optimizer, loss, 60)
    assert max(objectives[3:]) < min(1.05 * objectives[2], objectives[0] / 4)
    assert shift.abs().max() < 6


@each_adaptive
def test_an_l1_loss_reaches_the_minimum_and_solve_says_why_it_stopped(kind):
    case = CASES["tv_l1"]()
    x = start_at(torch.zeros_like(case.start))
    with pytest.warns(ta.ConvergenceWarning, match="no longer improves.*a kink") as caught:
        result = ta.solve(kind([x], ta.TV(0.6)), lambda: (x - case.start).abs().sum())
    assert (result.reason, len(caught)) == ("stalled", 1)
    assert case.solve(flat(x))[1] == pytest.approx(case.solve()[1], rel=5e-3)


@each_adaptive
@pytest.mark.parametrize("steps", [2, 5, 9, 40])
def test_solve_never_ends_worse_than_it_began(kind, steps):
    for seed in range(5):
        torch.manual_seed(seed)
        x = start_at(0.02 * torch.randn(30))
        optimizer = kind([x], ta.TV(0.01, 1))

        def loss(x=x):
            return (x.abs() - (20 * x).cos()).sum()

        first = loss().item() + optimizer.penalty()
        ta.solve(optimizer, loss, tol=0, max_steps=steps)
        assert loss().item() + optimizer.penalty() <= first


@each_adaptive
def test_a_step_out_of_the_domain_is_taken_back_only_with_a_closure(kind):
    counts = torch.tensor([1e-3, 2e-2, 0.3], dtype=torch.float64)

    def loss(x):
        return (x - counts * x.log()).sum()

    x = start_at(torch.full_like(counts, 50.0))
    assert ta.solve(kind([x]), lambda: loss(x)).converged
    torch.testing.assert_close(x.detach(), counts, rtol=1e-2, atol=0)

    x = start_at(torch.full_like(counts, 50.0))
    optimizer = kind([x])
    with pytest.raises(FloatingPointError, match=r"step\(closure\)"):
        run(optimizer, lambda: (x - counts * x.sqrt()).sum(), 200)


@each_adaptive
def test_a_loss_that_stays_non_finite_raises_with_nothing_changed(kind):
    x = start_at(blocky(4, 5))
    optimizer = kind([x], ta.TV(0.1))
    run(optimizer, lambda: x.square().sum(), 3)
    before = snapshot(optimizer)
    with pytest.raises(FloatingPointError, match="did not help"):
        optimizer.step(lambda: (math.nan * x).sum().backward())
    assert_identical(snapshot(optimizer), before)


@each_adaptive
def test_poisson_from_a_start_next_to_the_pole(kind):
    counts = torch.poisson(8 * blocky(12, 12, noise=0) + 1).float()
    objectives = []
    for start in (counts + 1, 0 * counts):
        x = start_at(start)
        optimizer = kind([x], ta.TV(0.3), constraint=ta.Box(1e-7, None))
        result = ta.solve(optimizer, lambda x=x: (x - counts * x.log()).sum(), max_steps=3000)
        objectives.append(result.history[-1].objective)
    assert objectives[1] == pytest.approx(objectives[0], rel=1e-3)


@each_adaptive
def test_a_smooth_nonconvex_valley(kind):
    x = start_at(torch.tensor([-1.2, 1.0, 0.5], dtype=torch.float64))
    ta.solve(
        kind([x]), lambda: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(), tol=1e-6
    )
    assert scipy.optimize.rosen(flat(x)) < 1e-4


@each_adaptive
@pytest.mark.parametrize("stochastic", [False, True])
@pytest.mark.parametrize(
    "regularizer",
    [ta.L1(0.4), ta.L21(0.6, dim=1), ta.GroupL1(0.6, torch.arange(8)[:, None])],
    ids=["L1", "L21", "GroupL1"],
)
def test_exact_zeros(kind, regularizer, stochastic):
    rows = torch.randn(400, 8)
    targets = rows[:, :2] + 0.1 * torch.randn(400, 2)
    x = start_at(torch.randn(8, 2))
    optimizer = kind([x], regularizer=regularizer, stochastic=stochastic)
    run(optimizer, lambda: (rows @ x - targets).square().sum(1).mean(), 300)
    assert x.any(1).tolist() == [True] * 2 + [False] * 6


@each_adaptive
@pytest.mark.parametrize("loss_kind", ["ill-scaled", "kinked"])
def test_resumes_bit_for_bit_through_probes_and_changes_of_method(kind, loss_kind):
    data, curvature = blocky(10, 9), torch.logspace(0, 3, 9)
    power = 2 if loss_kind == "ill-scaled" else 1

    def fresh():
        xs = [start_at(data / 2), start_at(data[0] + 1), start_at(data[1] - 1)]
        groups = [
            {"params": xs[:1], "operator": ta.TV(0.1)},
            {"params": xs[1:], "regularizer": ta.L1(0.1)},
        ]
        return (
            xs,
            kind(groups),
            lambda: (curvature * (xs[0] + xs[1] * xs[2] - data).abs() ** power).sum(),
        )

    _, optimizer, loss = fresh()
    saved, steps = [], 60
    if power == 1 and kind is ta.AcceleratedAPDA:  # its quasi-Newton steps go on for a while
        steps = 400
    for _ in range(steps):
        saved.append(snapshot(optimizer))
        run(optimizer, loss, 1)
    saved.append(snapshot(optimizer))
    buffers = "".join(state["param_groups"][0]["progress"][0] for _, state in saved)
    assert ('["metric"' if power == 2 else '["origin"') in buffers
    for step in [*range(0, 56, 2), *range(56, steps - 4, 11)]:
        xs, resumed, loss = fresh()
        resumed.load_state_dict(copy.deepcopy(saved[step][1]))
        for x, values in zip(xs, saved[step][0], strict=True):
            x.data.copy_(values)
        run(resumed, loss, 5)
        assert_identical(snapshot(resumed), saved[step + 5])


def test_a_named_rule_on_kinks_does_not_blame_minibatches_alone():
    data, x = blocky(40), start_at(torch.ones(40, dtype=torch.float64))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(ta.APDA([x], rule="paper", beta=1.0), lambda: (x - data).abs().sum(), 300)
    assert ["kinks" in str(warning.message) for warning in caught] == [True]


@each_adaptive
def test_a_weight_that_swamps_a_mean_loss_is_pointed_out(kind):
    data, answers = blocky(16, 16, dtype=torch.float32), []
    x = start_at(data)
    with pytest.warns(UserWarning, match='flat image.*reduction="mean"'):
        ta.solve(kind([x], ta.TV(0.1)), lambda: F.mse_loss(x, data))
    for reduction in ("mean", "sum"):
        x = start_at(data)
        optimizer = kind([x], ta.TV(0.1, reduction=reduction))
        ta.solve(
            optimizer, lambda x=x, reduction=reduction: F.mse_loss(x, data, reduction=reduction)
        )
        answers.append(x.detach())
    torch.testing.assert_close(*answers, atol=1e-3, rtol=0)


@pytest.mark.parametrize("stochastic", [False, True])
def test_a_bias_that_the_loss_ignores_does_not_run_away(stochastic):
    inputs = torch.randn(64, 4)
    layers = [
        torch.nn.Linear(4, 8),
        torch.nn.BatchNorm1d(8),
        torch.nn.ReLU(),
        torch.nn.Linear(8, 1),
    ]
    model = torch.nn.Sequential(*layers)
    torch.nn.init.zeros_(layers[0].bias)
    groups = [{"params": [param]} for param in model.parameters()]  # no layers to take after
    optimizer = ta.AcceleratedAPDA(groups, stochastic=stochastic)
    # Rounding leaves such a bias a tiny gradient with a steady sign.
    run(
        optimizer,
        lambda: F.l1_loss(model(inputs), inputs[:, :1].abs()) + 1e-10 * layers[0].bias.sum(),
        300,
    )
    assert layers[0].bias.abs().max() < 0.15  # unchecked, it passes 0.3
