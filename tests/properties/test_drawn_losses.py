"""Convex losses that are hard on a line search, from poor starts, against SciPy and CVXPY."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch

import torch_apda as ta
from support import run, start_at

QUICK, ALL = 8, 48  # seeds


class Drawn(NamedTuple):
    loss: Callable
    start: np.ndarray
    low: float | None = None


def poles(random, size):
    """Counts with no background, whose loss is infinite at zero."""
    matrix = torch.tensor(random.rand(4 * size, size) ** 4)
    truth = random.exponential(size=size) * (random.rand(size) < 0.7) + 0.01
    level = 10 ** random.uniform(0, 3)
    counts = torch.tensor(random.poisson(level * matrix.numpy() @ truth))
    return Drawn(
        lambda x: (matrix @ x - counts + torch.xlogy(counts, counts / (matrix @ x) + 1e-300)).sum(),
        np.full(size, level * 10 ** random.uniform(-3, 2)),
        low=1e-9,
    )


def exponentials(random, size):
    """A Poisson regression on covariates in their own units."""
    units = 10 ** random.uniform(-1, 1.5, size)  # beyond that, a plain loop's first step overflows
    features = np.c_[np.ones(6 * size), random.rand(6 * size, size - 1) * units[1:]]
    truth = np.r_[2.0, random.randn(size - 1) / units[1:] / size**0.5]
    counts, features = map(torch.tensor, (random.poisson(np.exp(features @ truth)), features))
    floor = (torch.xlogy(counts, counts) - counts).sum()
    return Drawn(
        lambda x: ((features @ x).exp() - counts * (features @ x)).sum() + floor,
        np.r_[random.uniform(-6, 6), np.zeros(size - 1)],
    )


def corners(random, size):
    """A robust fit whose corners are far narrower than its residuals."""
    features = torch.tensor(random.randn(5 * size, size))
    targets = features @ torch.tensor(random.randn(size)) + torch.tensor(
        random.laplace(size=5 * size)
    )
    corner = 10 ** random.uniform(-3, -1)
    return Drawn(
        lambda x: ((features @ x - targets).square() + corner**2).sqrt().sum(),
        random.randn(size) * 10 ** random.uniform(0, 2),
    )


def like_columns(random, size):
    """Series that share a trend, and differ by little."""
    trend, spread = np.linspace(1, 2, 3 * size)[:, None], 10 ** random.uniform(-2.5, -1)
    series = torch.tensor(trend + spread * random.randn(3 * size, size).cumsum(0))
    target = series[:, :2].mean(1) + torch.tensor(spread * random.randn(3 * size))
    return Drawn(lambda x: (series @ x - target).square().sum(), 3 * random.rand(size), low=0.0)


KINDS = poles, exponentials, corners, like_columns


def by_scipy(drawn):
    def value_and_gradient(point):
        x = torch.tensor(point, requires_grad=True)
        value = drawn.loss(x)
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    return scipy.optimize.minimize(
        value_and_gradient,
        drawn.start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(drawn.low, None)] * len(drawn.start),
        options={"ftol": 1e-13, "gtol": 0, "maxfun": 2000},
    ).fun


def seeds():
    return [pytest.param(k, marks=[pytest.mark.slow] * (k >= QUICK)) for k in range(ALL)]


@pytest.mark.parametrize("seed", seeds())
@pytest.mark.parametrize("kind", KINDS)
def test_it_ends_no_higher_than_lbfgsb_and_says_so_truly(kind, seed):
    random = np.random.RandomState(seed)
    drawn = kind(random, size := random.randint(3, 25))
    has_closure, has_preconditioner = seed % 2, seed // 2 % 2
    misleading = 10 ** random.uniform(-2, 2, size)
    x = start_at(torch.tensor(drawn.start))
    optimizer = ta.AcceleratedAPDA(
        [x],
        constraint=None if drawn.low is None else ta.Box(drawn.low, None),
        preconditioner=misleading if has_preconditioner else None,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        if has_closure:
            assert ta.solve(optimizer, lambda: drawn.loss(x), tol=1e-6, max_steps=2000).converged
        else:
            run(optimizer, lambda: drawn.loss(x), 400)
            optimizer.eval()
    assert drawn.loss(x).item() <= 1.0001 * by_scipy(drawn)


@pytest.mark.filterwarnings("ignore::torch_apda.ConvergenceWarning")
@pytest.mark.parametrize("seed", seeds())
def test_an_ending_on_a_simplex_is_true_whatever_slope_it_absorbs(seed):
    random = np.random.RandomState(seed)
    size, dtype = random.randint(4, 20), [torch.float32, torch.float64][seed % 2]
    features = random.randn(2 * size, size)
    target = features @ random.dirichlet(np.ones(size)) + 0.1 * random.randn(2 * size)
    costs = 10 ** random.uniform(0, 6) * (np.arange(size) < size // 4)
    shares = cp.Variable(size, nonneg=True)
    objective = cp.sum_squares(features @ shares - target) + costs @ shares
    least = cp.Problem(cp.Minimize(objective), [cp.sum(shares) == 1]).solve(cp.CLARABEL)

    a, y, c = (torch.tensor(part, dtype=dtype) for part in (features, target, costs))
    x = start_at(torch.full((size,), 1 / size, dtype=dtype))
    optimizer = ta.AcceleratedAPDA([x], constraint=ta.Simplex())
    result = ta.solve(optimizer, lambda: (a @ x - y).square().sum() + c @ x)
    assert result.converged or (result.reason, dtype) == ("precision", torch.float32)
    assert (a @ x - y).square().sum() + c @ x <= 1.001 * least
