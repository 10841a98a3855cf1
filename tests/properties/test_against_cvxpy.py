"""Both adaptive optimizers, at their defaults, against Clarabel."""

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import pytest
import torch

import torch_apda as ta
from catalogue import CASES, SHAPE, flat
from support import ADAPTIVE, OPTIMIZERS, blocky, build, start_at

# These take the plain path thousands of steps or sweeps.
LONG = {
    "basis_pursuit",
    "complex_mri",
    "inpainting",
    "linear_loss",
    "norms_a_hundredfold_apart",
    "poisson_deblurring",
    "tgv",
    "tv_l1",
}


def check_solution(case, optimizer, x, tol, accuracy):
    solution, optimum = case.solve()
    closure = None if case.loss is None else lambda: case.loss(x)
    assert ta.solve(optimizer, closure, tol=tol, max_steps=30_000).converged
    objective = optimizer.penalty() + (0 if closure is None else closure().item())
    assert objective == pytest.approx(optimum, rel=accuracy)
    if case.unique:
        np.testing.assert_allclose(flat(x), solution, atol=3e-3)
    else:  # score our point with CVXPY's objective too
        assert case.solve(fixed=flat(x))[1] == pytest.approx(optimum, rel=accuracy)


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in CASES]
)
def test_defaults_find_the_minimiser(kind, name):
    case = CASES[name]()
    x = start_at(case.start)
    check_solution(case, kind([x], **case.parts, fused=False), x, 1e-6, 1e-5)


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize(
    "name",
    [
        "inpainting",
        "poisson_deblurring",
        "log_intensity",
        "lasso",
        "tv_l1",
        "complex_mri",
        "poisson_loss_from_zero",
        "segmentation",
        "adaptive_lasso",
    ],
)
def test_single_precision(kind, name):
    case = CASES[name]()
    x = start_at(case.start.to(torch.complex64 if case.start.is_complex() else torch.float32))
    check_solution(case, kind([x], **case.parts), x, 1e-4, 1e-4)


@pytest.mark.parametrize("kind", [ta.CondatVu, ta.FISTA])
@pytest.mark.parametrize(
    "name",
    [
        "isotropic_tv",
        "boxed_tv",
        "low_rank",
        "tv_in_time_and_in_a_mask",
        "hessian",
        "segmentation",
        "tv_bounded_by_image",
        "known_wavelet_support",
    ],
)
def test_baselines(kind, name):
    case = CASES[name]()
    x = start_at(case.start)
    check_solution(case, build(kind, [x], **case.parts), x, 1e-5, 1e-4)


@pytest.mark.parametrize("kind", ADAPTIVE)
def test_other_libraries_parts_plug_in(kind):
    case = CASES["isotropic_tv"]()
    x = start_at(case.start)
    optimizer = kind([x], pylops.Gradient(SHAPE, kind="forward"), pyproximal.L21(2, 0.1))
    check_solution(case, optimizer, x, 1e-5, 1e-4)


@pytest.mark.parametrize("kind", ADAPTIVE)
def test_a_bare_prox_needs_no_value(kind):
    case = CASES["lasso"]()
    x = start_at(case.start)
    optimizer = kind([x], None, lambda v, step: v.sign() * (v.abs() - 5 * step).relu())
    result = ta.solve(optimizer, lambda: case.loss(x), tol=1e-6)
    np.testing.assert_allclose(flat(x), case.solve()[0], atol=1e-4)
    assert np.isnan(result.history[-1].objective)


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_a_penalty_spans_parameters_of_two_groups_and_one_is_not_in_the_loss(kind):
    data = blocky(10)
    x, helper = start_at(data), start_at(torch.zeros_like(data))
    spanning = ta.Penalty(lambda a, b: a - b, ta.L1(0.1), params=[x, helper])
    groups = [{"params": [x]}, {"params": [helper], "regularizer": ta.SquaredL2(0.5)}]
    optimizer = build(kind, groups, penalties=[spanning])
    ta.solve(optimizer, lambda: 0.5 * (x - data).square().sum(), tol=1e-6)

    u, v = cp.Variable(10), cp.Variable(10)
    objective = cp.sum_squares(u - flat(data)) / 2 + 0.1 * cp.norm1(u - v) + cp.sum_squares(v) / 4
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    np.testing.assert_allclose([flat(x), flat(helper)], [u.value, v.value], atol=1e-4)


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("name", ["boxed_tv", "poisson_deblurring", "in_a_ball", "linear_loss"])
def test_every_iterate_is_feasible(kind, name):
    case = CASES[name]()
    x, constraint = start_at(case.start), case.parts["constraint"]

    def closure():
        assert constraint(x.detach()) == 0
        return case.loss(x)

    assert ta.solve(kind([x], **case.parts), closure, tol=0, max_steps=60).steps == 60


@pytest.mark.parametrize("kind", ADAPTIVE)
def test_l1_as_a_constraint_gives_exact_zeros(kind):
    case = CASES["lasso_by_constraint"]()
    x = start_at(case.start + 1)
    ta.solve(kind([x], **case.parts), lambda: case.loss(x), tol=1e-6)
    zeros = np.abs(case.solve()[0]) < 1e-6
    assert zeros.any()
    assert np.array_equal(flat(x) == 0, zeros)
