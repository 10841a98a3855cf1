"""Scales, degenerate starts, long runs, and many random problems."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.special
import torch

import torch_apda as ta
from catalogue import CASES, SHAPE, flat
from support import ADAPTIVE, blocky, run, start_at
from torch_apda._methods import accelerated

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def everywhere(test):
    test = pytest.mark.parametrize("kind", ADAPTIVE)(test)
    return pytest.mark.parametrize("dtype", [torch.float32, torch.float64])(test)


@everywhere
@pytest.mark.parametrize("scale", [1e-6, 1.0, 65535.0])
@pytest.mark.parametrize("start", ["data", "zero"])
def test_data_scales(kind, dtype, scale, start):
    data = (scale * blocky(*SHAPE)).to(dtype)
    x = start_at(data * (start == "data"))
    optimizer = kind([x], ta.Gradient(), ta.L21(0.1 * scale))
    assert ta.solve(optimizer, lambda: 0.5 * (x - data).square().sum(), max_steps=600).converged
    np.testing.assert_allclose(flat(x) / scale, CASES["isotropic_tv"]().solve()[0], atol=1e-3)


@everywhere
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_loss_scales(kind, dtype, scale):
    case = CASES["inpainting"]()
    x = start_at(case.start.to(dtype))
    optimizer = kind([x], ta.TV(0.02 * scale))
    result = ta.solve(optimizer, lambda: scale * case.loss(x))
    assert result.history[-1].objective / scale == pytest.approx(case.solve()[1], rel=1e-4)


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("scale", [1e-6, 65535.0])
def test_scales_with_no_smooth_term(kind, scale):
    data = (scale * blocky(*SHAPE)).float()
    x = start_at(torch.zeros_like(data))
    penalties = [ta.TV(0.6), ta.Penalty(None, ta.Shifted(ta.L1(1.0), data))]
    result = ta.solve(kind([x], penalties=penalties), tol=1e-3, max_steps=2000)
    assert result.history[-1].objective / scale == pytest.approx(
        CASES["tv_l1"]().solve()[1], rel=1e-3
    )


@everywhere
@pytest.mark.parametrize(("level", "weight"), [(0.0, 0.1), (0.7, 0.1), (None, 0.0)])
def test_a_start_that_is_optimal_stays_put(kind, dtype, level, weight):
    data = blocky(*SHAPE, dtype=dtype) if level is None else torch.full(SHAPE, level, dtype=dtype)
    x = start_at(data)
    optimizer = kind([x], ta.TV(weight))
    run(optimizer, lambda: 0.5 * (x - data).square().sum(), 300)
    assert torch.equal(x, data)
    assert ta.solve(optimizer, lambda: 0.5 * (x - data).square().sum()).steps == 1


@everywhere
@pytest.mark.parametrize("weight", [None, 0.0, 0.1])
def test_a_constant_image_from_noise(kind, dtype, weight):
    x = start_at(blocky(*SHAPE, dtype=dtype))
    optimizer = kind([x], None if weight is None else ta.TV(weight))
    assert ta.solve(optimizer, lambda: (x - 0.7).square().sum()).converged
    torch.testing.assert_close(x.detach(), torch.full_like(x, 0.7), atol=1e-4, rtol=0)


@pytest.mark.slow
@everywhere
@pytest.mark.parametrize("name", ["isotropic_tv", "lasso", "least_squares", "boxed_tv"])
def test_from_the_optimum_and_long_past_convergence(kind, dtype, name):
    case = CASES[name]()
    solution = case.solve()[0]
    x = start_at(torch.tensor(solution, dtype=dtype).reshape(case.start.shape))
    optimizer = kind([x], **case.parts)
    run(optimizer, lambda: case.loss(x), 2500)
    np.testing.assert_allclose(flat(x), solution, atol=1e-4)


@pytest.mark.slow
@everywhere
@pytest.mark.parametrize("parts", [{"regularizer": ta.L1(1.0)}, {"constraint": ta.Box(0, 1)}])
def test_linear_loss(kind, dtype, parts):
    cost = torch.linspace(0.1, 0.9, 10, dtype=dtype)
    x = start_at(torch.full_like(cost, 0.5))
    optimizer = kind([x], **parts)
    run(optimizer, lambda: cost @ x, 2500)
    assert x.abs().max() < 1e-5
    assert max(optimizer.residuals()) < 1e-3


@everywhere
def test_convergence_to_zero_and_back_when_the_weight_falls(kind, dtype):
    case, regularizer = CASES["lasso"](), ta.L1(1e3)
    x = start_at(case.start.to(dtype))
    optimizer = kind([x], None, regularizer)
    assert ta.solve(optimizer, lambda: case.loss(x)).converged
    run(optimizer, lambda: case.loss(x), 1000)
    assert x.abs().max() < 1e-5
    regularizer.weight = 5.0
    ta.solve(optimizer, lambda: case.loss(x))
    np.testing.assert_allclose(flat(x), case.solve()[0], atol=1e-3)


def test_automatic_beta_is_updated_a_bounded_number_of_times():
    from torch_apda._methods.rules import next_beta_update

    ages = [1]
    while ages[-1] and len(ages) < 100:
        ages.append(next_beta_update(ages[-1], len(ages)))
    assert len(ages) == 41


def random_problem(seed):
    """Least squares or logistic loss, of condition number up to 1e6, with L1 on an operator."""
    random = np.random.RandomState(seed)
    size = random.randint(5, 25)
    rows = random.randint(size // 2, 3 * size)
    left, _, right = np.linalg.svd(random.randn(rows, size), full_matrices=False)
    design = left * np.geomspace(1, 10 ** -random.uniform(0, 3), len(right)) @ right
    design *= 10 ** random.uniform(-2, 2)
    matrix = [None, np.diff(np.eye(size), axis=0), random.randn(size + 3, size)][seed % 3]
    signal = design @ random.randn(size)
    targets = signal / signal.std() + 0.5 * random.randn(rows)
    x, labels = cp.Variable(size), np.sign(targets)
    if seed % 2:
        smooth = cp.sum(cp.logistic(-cp.multiply(labels, design @ x)))

        def gradient(x):
            return -design.T @ (labels * scipy.special.expit(-labels * (design @ x)))
    else:
        smooth = cp.sum_squares(design @ x - targets) / 2

        def gradient(x):
            return design.T @ (design @ x - targets)

    weight = np.abs(gradient(np.zeros(size))).max() * 10 ** random.uniform(-2.5, -0.5)
    objective = smooth + weight * cp.norm1(x if matrix is None else matrix @ x)
    boxed = seed % 5 == 0
    optimum = cp.Problem(cp.Minimize(objective), [x >= 0] * boxed).solve(cp.CLARABEL)

    def error(point):
        x.value = point
        return objective.value / optimum - 1

    constraint = ta.NonNegative() if boxed else None
    parts = {"operator": matrix, "regularizer": ta.L1(weight), "constraint": constraint}
    return size, gradient, parts, error


def steps_to_accuracy(seed, dtype, limit):
    size, gradient, parts, error = random_problem(seed)
    x = start_at(torch.zeros(size, dtype=dtype))
    optimizer = ta.AcceleratedAPDA([x], **parts)
    for step in range(limit):
        point = flat(x).astype(float)
        if step % 10 == 0 and error(point) < 1e-4:
            return step
        x.grad = torch.tensor(gradient(point), dtype=dtype)
        optimizer.step()
    return None


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(30))
def test_acceleration_on_random_problems(seed, dtype):
    assert steps_to_accuracy(seed, dtype, 1500) is not None


@pytest.mark.parametrize("name", ["inpainting", "lasso", "log_intensity", "poisson_deblurring"])
def test_cautious_steps_never_raise_the_objective(monkeypatch, name):
    monkeypatch.setattr(accelerated, "_ENVELOPE", 0.0)
    case = CASES[name]()
    x = start_at(case.start)
    optimizer = ta.AcceleratedAPDA([x], **case.parts)
    kept = []
    optimizer._engine.stepper.schedule.count = 10**6  # probes are no iterates
    for _ in range(1500):
        before = x.detach().clone()
        objective = case.loss(before).item() + optimizer.penalty()
        run(optimizer, lambda: case.loss(x), 1)
        if torch.equal(optimizer.state[x]["previous"], before):  # it was not taken back
            kept.append(objective)
    assert np.diff(kept[2:]).max() <= 1e-12 * abs(kept[-1])
    assert kept[-1] == pytest.approx(case.solve()[1], rel=1e-4)


def test_the_safeguard_rescues_reckless_settings(monkeypatch):
    monkeypatch.setattr(accelerated, "_HEADROOM", 0.3)
    monkeypatch.setattr(accelerated, "OVERSHOOT", 1e3)
    case = CASES["inpainting"]()

    def final_objective(envelope):
        monkeypatch.setattr(accelerated, "_ENVELOPE", envelope)
        x = start_at(case.start)
        optimizer = ta.AcceleratedAPDA([x], **case.parts)
        run(optimizer, lambda: case.loss(x), 600)
        return case.loss(x).item() + optimizer.penalty()

    assert final_objective(1.0) == pytest.approx(case.solve()[1], rel=1e-6)
    with pytest.raises(FloatingPointError):
        final_objective(float("inf"))


@pytest.mark.slow
@everywhere
def test_a_linear_loss_on_a_ball_does_not_overflow(kind, dtype):
    cost = torch.randn(50, dtype=dtype)
    x = start_at(torch.zeros_like(cost))
    run(kind([x], constraint=ta.Ball(2.0)), lambda: cost @ x, 2000)
    torch.testing.assert_close(x.detach(), -2 * cost / cost.norm())


@pytest.mark.parametrize("weight", [1e-4, 1e-3])
def test_weak_inpainting_converges_and_is_not_taken_for_noise(weight):
    data, mask = blocky(48, 48, dtype=torch.float32), torch.rand(48, 48) < 0.3
    objectives = []
    for start in (mask * data, data):
        x = start_at(start)
        optimizer = ta.AcceleratedAPDA([x], ta.TV(weight))
        run(optimizer, lambda x=x: 0.5 * (mask * (x - data)).square().sum(), 1500)
        objectives.append(optimizer.penalty())
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-3)
