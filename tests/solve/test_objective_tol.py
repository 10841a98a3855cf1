"""`objective_tol` ends a run sooner than `tol`, and not before the objective is that near."""

import pytest
import torch

import torch_apda as ta
from catalogue import CASES
from support import blocky, start_at


@pytest.mark.parametrize("objective_tol", [1e-3, 1e-5])
@pytest.mark.parametrize("name", ["inpainting", "lasso", "poisson_deblurring", "tgv", "low_rank"])
def test_the_objective_is_that_near_to_clarabels(name, objective_tol):
    case = CASES[name]()
    x, least = start_at(case.start), case.solve()[1]
    optimizer = ta.AcceleratedAPDA([x], **case.parts)
    assert ta.solve(
        optimizer, lambda: case.loss(x), tol=1e-8, objective_tol=objective_tol
    ).converged
    assert case.loss(x).item() + optimizer.penalty() == pytest.approx(least, rel=objective_tol)


def test_it_does_not_stop_while_a_wide_hole_fills_slowly():
    data, is_seen = blocky(40, 40, noise=0.01), torch.ones(40, 40)
    is_seen[6:34, 6:34] = 0

    def solved(**limits):
        x = start_at(data * is_seen)
        optimizer = ta.AcceleratedAPDA([x], ta.TV(3e-3))
        result = ta.solve(optimizer, lambda: (is_seen * (x - data)).square().sum(), **limits)
        return result.steps, (is_seen * (x - data)).square().sum().item() + optimizer.penalty()

    (early, objective), (late, least) = solved(tol=0, objective_tol=1e-3), solved(tol=1e-5)
    assert early < late
    assert objective == pytest.approx(least, rel=1e-3)


def test_a_run_that_misses_it_warns():
    case = CASES["inpainting"]()
    x = start_at(case.start)
    optimizer = ta.AcceleratedAPDA([x], **case.parts)
    with pytest.warns(ta.ConvergenceWarning):
        result = ta.solve(optimizer, lambda: case.loss(x), tol=0, objective_tol=1e-6, max_steps=8)
    assert result.reason == "max_steps"


@pytest.mark.parametrize("value", [0, -1e-3, float("nan"), "1e-3"])
def test_a_bad_value_is_refused(value):
    x = start_at(torch.ones(3))
    with pytest.raises((TypeError, ValueError), match="objective_tol"):
        ta.solve(ta.AcceleratedAPDA([x]), lambda: x.square().sum(), objective_tol=value)
