"""Light steps and the matrix across channels change the path, and never the minimiser."""

import copy
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.sparse.linalg import aslinearoperator

import torch_apda as ta
from catalogue import tv
from support import assert_identical, blocky, run, start_at

SHAPE = 16, 18


def shaded_blur(weight=3e-3):
    blur, shade = ta.Convolution(torch.ones(3, 3).double() / 9), torch.linspace(0.3, 1, SHAPE[1])
    seen = shade * blur(blocky(*SHAPE, noise=0.02))
    return seen, lambda x: (shade * blur(x) - seen).square().sum() / 2, weight


@pytest.mark.parametrize("cost", [None, "low", "high"])
def test_every_cost_reaches_clarabels_minimum(cost):
    seen, loss, weight = shaded_blur()
    x, v = start_at(seen), cp.Variable(seen.numel())
    hessian = torch.autograd.functional.hessian(loss, seen).view(seen.numel(), -1).numpy()
    slope = torch.autograd.functional.jacobian(loss, 0 * seen).flatten().numpy()
    fit = cp.quad_form(v, cp.psd_wrap(hessian)) / 2 + slope @ v + float(loss(0 * seen))
    least = cp.Problem(cp.Minimize(fit + weight * cp.sum(tv(v, SHAPE)))).solve(cp.CLARABEL)
    optimizer = ta.AcceleratedAPDA([x], ta.TV(weight), gradient_cost=cost)
    assert ta.solve(optimizer, lambda: loss(x), tol=1e-6).converged
    assert loss(x).item() + optimizer.penalty() == pytest.approx(least, rel=1e-5)


def test_a_fixed_number_of_steps_counts_gradients_as_costly():
    seen, loss, weight = shaded_blur()

    def after_steps(drive, **options):
        x = start_at(seen)
        optimizer = ta.AcceleratedAPDA([x], ta.TV(weight), **options)
        drive(optimizer, lambda: loss(x))
        optimizer.eval()
        return x.detach()

    for drive in (partial(run, steps=20), partial(ta.solve, tol=0, max_steps=200)):
        assert_identical(after_steps(drive), after_steps(drive, gradient_cost="high"))


def test_code_that_autograd_cannot_see_counts_as_costly():
    matrix = np.kron(np.eye(SHAPE[0]), np.tri(SHAPE[1]) - np.tri(SHAPE[1], k=-3))
    scan = ta.Compose(aslinearoperator(matrix))
    seen = scan(blocky(*SHAPE))

    def answer(**options):
        x = start_at(torch.zeros(SHAPE).double())
        optimizer = ta.AcceleratedAPDA([x], ta.TV(0.01), **options)
        ta.solve(optimizer, lambda: (scan(x) - seen).square().sum())
        return x.detach()

    assert_identical(answer(), answer(gradient_cost="high"))


def unmixing(axis, dtype=torch.float64, channels=4):
    """Spectra that are much alike, and the loss with the channels on that axis."""
    library = (1 + 0.3 * torch.randn(9, channels, dtype=dtype)) / 3
    shares = torch.stack([blocky(*SHAPE, seed=k).roll(3 * k, 1) for k in range(channels)])
    seen = torch.einsum("bc,chw->bhw", library, (4 * shares).softmax(0).to(dtype))

    def loss(x):
        misfit = torch.einsum("bc,chw->bhw", library, x.movedim(axis, 0)) - seen
        return misfit.abs().square().sum() / 2

    start = torch.full_like(shares, 1 / channels, dtype=dtype).movedim(0, axis).contiguous()
    return start, loss, library.numpy(), seen.flatten(1).numpy()


@pytest.mark.parametrize(
    ("axis", "constraint", "cost"),
    [(0, "simplex", "high"), (2, "simplex", None), (2, "positive", "high"), (0, None, "low")],
)
def test_unmixing_agrees_with_clarabel(axis, constraint, cost):
    start, loss, library, seen = unmixing(axis)
    v, x = cp.Variable((library.shape[1], seen.shape[1])), start_at(start)
    ours, theirs = {
        "simplex": (ta.Simplex(axis), [v >= 0, cp.sum(v, axis=0) == 1]),
        "positive": (ta.NonNegative(), [v >= 0]),
        None: (None, []),
    }[constraint]
    variation = sum(cp.sum(tv(row, SHAPE)) for row in v)
    objective = cp.sum_squares(library @ v - seen) / 2 + 1e-3 * variation
    cp.Problem(cp.Minimize(objective), theirs).solve(cp.CLARABEL)
    penalty = ta.TV(1e-3, dim=(0, 1) if axis else (1, 2))
    optimizer = ta.AcceleratedAPDA([x], penalty, constraint=ours, gradient_cost=cost)
    assert ta.solve(optimizer, lambda: loss(x), tol=1e-6).converged
    np.testing.assert_allclose(x.detach().movedim(axis, 0).flatten(1), v.value, atol=1e-3)


def test_complex_channels_reach_the_least_squares_solution():
    start, loss, library, seen = unmixing(0, torch.complex128)
    x = start_at(start)
    assert ta.solve(ta.AcceleratedAPDA([x], ta.TV(1e-9)), lambda: loss(x), tol=1e-6).converged
    np.testing.assert_allclose(x.detach().flatten(1), np.linalg.lstsq(library, seen)[0], atol=1e-4)


def masked_spectrum():
    mask = torch.rand(SHAPE) < 0.4
    seen = mask * torch.fft.fft2(blocky(*SHAPE), norm="ortho")
    return lambda x: (mask * torch.fft.fft2(x, norm="ortho") - seen).abs().square().sum()


@pytest.mark.parametrize(
    ("name", "cost", "steps"),
    [("blur", "high", 30), ("unmixing", "high", 15), ("spectrum", "low", 500)],
)
def test_a_run_resumes_exactly_from_any_step(name, cost, steps):
    start, loss = {
        "blur": lambda: shaded_blur()[:2],
        "unmixing": lambda: unmixing(0)[:2],
        "spectrum": lambda: (torch.zeros(SHAPE).double(), masked_spectrum()),
    }[name]()

    def fresh(values):
        x = start_at(values)
        return x, ta.AcceleratedAPDA([x], ta.TV(1e-4), gradient_cost=cost)

    x, optimizer = fresh(start)
    for _ in range(0, steps, stride := 1 + steps // 50):
        y, resumed = fresh(x)
        resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        run(optimizer, lambda: loss(x), stride)
        run(resumed, lambda y=y: loss(y), stride)
        assert_identical(x, y)


@pytest.mark.parametrize("cost", ["cheap", 1.0, True])
def test_an_unknown_cost_is_refused(cost):
    with pytest.raises(ValueError, match="gradient_cost must be 'low', 'high' or None"):
        ta.AcceleratedAPDA([start_at(torch.zeros(3))], gradient_cost=cost)
