"""The paper's algorithms against naive transcriptions, and its theorems as inequalities."""

import functools
import math
from itertools import pairwise
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_apda as ta
from support import difference_matrices

WEIGHT = 0.8
norm = np.linalg.norm


@functools.cache
def problem(kind):
    """`f(x) + WEIGHT |A x|_1` with `A` of full row rank, and its saddle point from CVXPY."""
    random = np.random.RandomState(3)
    design, targets = random.randn(12, 6) / 2, random.randn(12)
    matrix = difference_matrices((6,), 1)[0].toarray()[:-1] + 0.1 * random.randn(5, 6)
    x, image = cp.Variable(6), cp.Variable(5)
    if kind == "quadratic":
        smooth = cp.sum_squares(design @ x - targets) / 2
        value = lambda x: norm(design @ x - targets) ** 2 / 2  # noqa: E731
        gradient = lambda x: design.T @ (design @ x - targets)  # noqa: E731
    else:  # no global Lipschitz constant
        counts = np.exp(targets)
        smooth = cp.sum(cp.exp(design @ x)) - counts @ (design @ x)
        value = lambda x: np.exp(design @ x).sum() - counts @ (design @ x)  # noqa: E731
        gradient = lambda x: design.T @ (np.exp(design @ x) - counts)  # noqa: E731
    link = matrix @ x == image
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    cp.Problem(cp.Minimize(smooth + WEIGHT * cp.norm1(image)), [link]).solve(cp.CLARABEL, **tight)
    return SimpleNamespace(
        f=value,
        gradient=gradient,
        A=matrix,
        norm=norm(matrix, 2),
        design=design,
        x=x.value,
        y=link.dual_value.clip(-WEIGHT, WEIGHT),
        start=random.randn(6),
    )


def trace(p, steps, kind=ta.APDA, **options):
    """`x[k]`, `y[k]` and `tau[k]` with the paper's indices, and the averages after each step."""
    x = torch.nn.Parameter(torch.tensor(p.start))
    optimizer = kind([x], torch.tensor(p.A), ta.L1(WEIGHT), operator_norm=p.norm, **options)
    run = SimpleNamespace(x=[p.start], y=[np.zeros(5)], tau=[], L=[], averages=[None])
    for step in range(steps):
        x.grad = torch.tensor(p.gradient(run.x[-1]))
        optimizer.step()
        run.x.append(x.detach().numpy().copy())
        run.y.append(optimizer.duals[0].numpy().copy())
        run.tau.append(optimizer.tau if step else math.inf)
        run.L.append(optimizer.smoothness)
        if step and options.get("average"):
            run.averages.append([part[0].numpy() for part in optimizer.averages()])
    run.theta = [1.0] + [b / a for a, b in pairwise(run.tau)]
    return run


def naive_apda(forward, adjoint, project, gradient, x0, bound, beta, rule, c, steps):
    tau, theta, y = math.inf, 1.0, 0 * forward(x0)
    xs = [x0, x0 - 1e-4 * (gradient(x0) + adjoint(y))]
    while len(xs) <= steps:
        old, x = xs[-2:]
        L = norm(gradient(x) - gradient(old)) / norm(x - old)
        if rule == "paper":
            first = 1 / (2 * math.sqrt(L**2 + beta / (1 - c) * bound**2))
            new_tau = min(first, tau * math.sqrt(1 + theta))
        else:
            first = 1 / (2 * math.sqrt(4 * L**2 + beta * bound**2))
            new_tau = min(first, tau * math.sqrt(1 + theta / 2))
        theta, tau = new_tau / tau, new_tau
        y = project(y + beta * tau * forward(x + theta * (x - old)))
        xs.append(x - tau * (gradient(x) + adjoint(y)))
    return xs


def clip(y):
    return y.clip(-WEIGHT, WEIGHT)


@pytest.mark.parametrize("kind", ["quadratic", "exponential"])
@pytest.mark.parametrize("rule", ["paper", "strongly_convex"])
@pytest.mark.parametrize(("beta", "c"), [(0.05, 1e-15), (20.0, 0.3)])
def test_rules_match_a_naive_transcription(kind, rule, beta, c):
    p = problem(kind)
    parts = (p.A.dot, p.A.T.dot, clip, p.gradient, p.start, p.norm)
    found = trace(p, 40, rule=rule, beta=beta, c=c, tau_init=1e-4).x
    np.testing.assert_allclose(found, naive_apda(*parts, beta, rule, c, 40), atol=1e-9)


@pytest.mark.parametrize("fused", [True, False])
def test_tv_matches_a_naive_transcription(fused):
    start, data = np.random.RandomState(0).randn(2, 35)
    matrix = np.stack([part.toarray() for part in difference_matrices((5, 7), 2)])
    expected = naive_apda(
        matrix.dot,
        lambda y: np.einsum("kij,ki->j", matrix, y),
        lambda y: y / np.maximum(norm(y, axis=0) / 0.3, 1),
        lambda x: x**3 - data,
        *(start, math.sqrt(8), 2.0, "paper", 1e-15, 40),
    )
    x = torch.nn.Parameter(torch.tensor(start).reshape(5, 7))
    options = {"beta": 2.0, "rule": "paper", "tau_init": 1e-4, "fused": fused}
    optimizer = ta.APDA([x], ta.Gradient(), ta.L21(0.3), **options)
    for iterate in expected[1:]:
        x.grad = x.detach() ** 3 - torch.tensor(data).reshape(5, 7)
        optimizer.step()
        np.testing.assert_allclose(x.detach().flatten(), iterate, atol=1e-9)


def test_condat_vu_matches_a_naive_transcription():
    p, tau, sigma = problem("quadratic"), 0.05, 1.5
    xs, y = [p.start, p.start], np.zeros(5)
    for _ in range(30):
        y = clip(y + sigma * p.A @ (2 * xs[-1] - xs[-2]))
        xs.append(xs[-1] - tau * (p.gradient(xs[-1]) + p.A.T @ y))
    np.testing.assert_allclose(
        trace(p, 30, ta.CondatVu, tau=tau, sigma=sigma).x, xs[1:], atol=1e-12
    )


@pytest.mark.parametrize("parts", ["regularizer", "constraint"])
def test_fista_matches_a_naive_transcription(parts):
    p, tau = problem("quadratic"), 0.1
    parameter = torch.nn.Parameter(torch.tensor(p.start))
    optimizer = ta.FISTA([parameter], tau=tau, **{parts: ta.L1(WEIGHT)})
    x, z, t = p.start, p.start, 1.0
    for _ in range(30):
        parameter.grad = torch.tensor(p.gradient(z))
        optimizer.step()
        moved = z - tau * p.gradient(z)
        new_x = np.sign(moved) * np.maximum(np.abs(moved) - tau * WEIGHT, 0)
        new_t = (1 + math.sqrt(1 + 4 * t * t)) / 2
        x, z, t = new_x, new_x + (t - 1) / new_t * (new_x - x), new_t
        np.testing.assert_allclose(parameter.detach(), z, atol=1e-12)


def primal_gap(p, x, y, point):
    return p.f(point) - p.f(x) + (point - x) @ p.A.T @ y


def dual_gap(p, x, y, point):
    return -(p.A @ x) @ (point - y)  # g* is 0 on its domain


def first_energy(run, x, y, beta):
    moved = norm(run.x[1] - run.x[0]) ** 2
    return norm(run.x[1] - x) ** 2 + norm(run.y[1] - y) ** 2 / beta + moved / 2


def reference_points(p):
    random = np.random.RandomState(0)
    return [(p.x, p.y), *((random.randn(6), clip(random.randn(5))) for _ in range(3))]


def theorem_cases(test):
    test = pytest.mark.parametrize("kind", ["quadratic", "exponential"])(test)
    test = pytest.mark.parametrize("rule", ["paper", None])(test)
    return pytest.mark.parametrize("beta", [0.5, 10.0])(test)


@theorem_cases
def test_energy_inequality_at_every_step(kind, rule, beta):
    p = problem(kind)
    run = trace(p, 150, rule=rule, beta=beta)
    for k in range(1, 150):
        tau, theta, L = run.tau[k], run.theta[k], run.L[k]
        low, high = beta * tau * p.norm, (1 - 2 * tau * L) / (2 * tau * p.norm)
        assert low < high
        eta = (low + high) / 2
        assert tau * L < 0.5 < 1 - eta * tau * p.norm - tau * L
        for x, y in reference_points(p):
            after = (
                norm(run.x[k + 1] - x) ** 2
                + norm(run.y[k + 1] - y) ** 2 / beta
                + (1 - eta * tau * p.norm - tau * L) * norm(run.x[k + 1] - run.x[k]) ** 2
                + (eta - low) / (beta * eta) * norm(run.y[k + 1] - run.y[k]) ** 2
                + 2 * tau * (1 + theta) * primal_gap(p, x, y, run.x[k])
                + 2 * tau * dual_gap(p, x, y, run.y[k + 1])
            )
            before = (
                norm(run.x[k] - x) ** 2
                + norm(run.y[k] - y) ** 2 / beta
                + tau * L * norm(run.x[k] - run.x[k - 1]) ** 2
                + 2 * tau * theta * primal_gap(p, x, y, run.x[k - 1])
            )
            assert after <= before + 1e-11


@theorem_cases
def test_iterates_are_bounded_and_converge(kind, rule, beta):
    p = problem(kind)
    run = trace(p, 1500, rule=rule, beta=beta)
    distances = [
        norm(x - p.x) ** 2 + norm(y - p.y) ** 2 / beta for x, y in zip(run.x, run.y, strict=True)
    ]
    assert max(distances[1:]) <= first_energy(run, p.x, p.y, beta)
    assert distances[-1] < 1e-8


@theorem_cases
def test_ergodic_averages_and_their_gap_bound(kind, rule, beta):
    p = problem(kind)
    run = trace(p, 120, rule=rule, beta=beta, average=True)
    tau, theta = run.tau, run.theta
    # The default's first step may be shorter than the rule's; the others are not.
    rate = max(math.sqrt(max(run.L) ** 2 + beta * p.norm**2), 1 / (2 * tau[1]))
    for k in range(1, 120):
        total = sum(tau[1 : k + 1])
        weights = [tau[i] * (1 + theta[i]) - tau[i + 1] * theta[i + 1] for i in range(1, k)]
        X = np.dot([*weights, tau[k] * (1 + theta[k])], run.x[1 : k + 1]) / total
        Y = np.dot(tau[1 : k + 1], run.y[2 : k + 2]) / total
        np.testing.assert_allclose(run.averages[k][0], X, atol=1e-11)
        np.testing.assert_allclose(run.averages[k][1], Y, atol=1e-11)
        for x, y in reference_points(p):
            gap = primal_gap(p, x, y, X) + dual_gap(p, x, y, Y)
            assert gap <= first_energy(run, x, y, beta) / (2 * total)
            assert gap <= first_energy(run, x, y, beta) * rate / k


@pytest.mark.parametrize("kind", ["quadratic", "exponential"])
@pytest.mark.parametrize("beta", [1.0, 10.0])
def test_linear_rate_when_strongly_convex(kind, beta):
    p = problem(kind)
    run = trace(p, 1500, rule="strongly_convex", beta=beta)
    # Bounds on the Hessian over the convex hull of the iterates and the solution.
    curvature = np.exp(np.array([*run.x, p.x]) @ p.design.T * (kind == "exponential"))
    mu = np.linalg.eigvalsh(p.design.T * curvature.min(0) @ p.design)[0]
    L = np.linalg.eigvalsh(p.design.T * curvature.max(0) @ p.design)[-1]
    s, t = (math.sqrt(4 * bound**2 + beta * p.norm**2) for bound in (L, mu))
    T = np.linalg.svd(p.A, compute_uv=False)[-1] ** 2 * mu / (8 * s * s * t + 4 * L * L * s)
    factor = 1 - min(0.5, mu / (4 * s), beta * T / (1 + beta * T))
    energy = [
        norm(run.x[k] - p.x) ** 2
        + (1 / beta + T) * norm(run.y[k] - p.y) ** 2
        + norm(run.x[k] - run.x[k - 1]) ** 2 / 2
        + 2 * run.tau[k - 1] * (1 + run.theta[k - 1]) * primal_gap(p, p.x, p.y, run.x[k - 1])
        for k in range(2, 1501)
    ]
    for earlier, later in pairwise(energy):
        assert later <= factor * earlier or later < 1e-8  # the accuracy of the saddle point
    assert energy[-1] < 1e-8


def test_averages_cost_nothing_when_off():
    x = torch.nn.Parameter(torch.zeros(4))
    optimizer = ta.APDA([x], None, ta.L1(1.0))
    assert not any("average" in key for key in optimizer.state[x])
    with pytest.raises(RuntimeError, match="average=True"):
        optimizer.averages()
