"""Losses that are undefined on the edge of their constraint."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_apda as ta
from catalogue import flat, tv
from support import ADAPTIVE, blocky, closure_of, start_at

SHAPE = (7, 8)
MATRIX = torch.tensor(np.random.default_rng(0).normal(size=(25, 56)) / 7)
DATA = MATRIX @ (3 * (blocky(*SHAPE, noise=0) > 0.5)).flatten().double()
COUNTS = torch.tensor(np.random.default_rng(1).poisson(4 * blocky(*SHAPE, noise=0))).double()
LOSSES = {
    "entropy": (
        lambda x: (
            (MATRIX.to(x) @ x.flatten() - DATA).square().sum() / 2
            + 0.002 * torch.xlogy(x, x / 0.01).sum()
        ),
        lambda x: (
            cp.sum_squares(MATRIX.numpy() @ x - flat(DATA)) / 2
            + 0.002 * cp.sum(cp.rel_entr(x, 0.01))
        ),
    ),
    "poisson": (
        lambda x: (x - COUNTS * x.log()).sum(),
        lambda x: cp.sum(x) - flat(COUNTS)[flat(COUNTS) > 0] @ cp.log(x[flat(COUNTS) > 0]),
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("name", LOSSES)
def test_solve_converges_to_a_minimiser_near_the_edge(name, kind):
    (ours, theirs), unknown = LOSSES[name], cp.Variable(56, nonneg=True)
    cp.Problem(cp.Minimize(theirs(unknown) + 0.002 * cp.sum(tv(unknown, SHAPE)))).solve(cp.CLARABEL)
    x = start_at(torch.full(SHAPE, 0.1))
    optimizer = kind([x], ta.TV(0.002), constraint=ta.NonNegative())
    assert ta.solve(optimizer, lambda: ours(x), tol=3e-4, max_steps=2000).converged
    np.testing.assert_allclose(flat(x.detach()), unknown.value, atol=0.02)


def test_minibatch_steps_keep_their_length_beside_the_edge():
    x = start_at(torch.full(SHAPE, 0.5))
    optimizer = ta.APDA([x], constraint=ta.NonNegative(), stochastic=True)
    for _ in range(300):
        optimizer.step(closure_of(optimizer, lambda: LOSSES["poisson"][0](x)))
    assert (x - COUNTS).abs().max() < 0.2


def test_a_solve_that_fails_leaves_its_best_point_and_says_so():
    x, calls = start_at(blocky(*SHAPE) + 1), iter(range(1000))

    def loss():
        return (x - COUNTS).cosh().sum() * (1 if next(calls) < 9 else torch.nan)

    checked = []
    with pytest.raises(FloatingPointError, match="best point") as caught:
        ta.solve(ta.APDA([x]), loss, callback=lambda record: checked.append(record.objective))
    assert "changed nothing" not in str(caught.value)
    assert (x - COUNTS).cosh().sum().item() == pytest.approx(min(checked))


def test_shares_that_keep_off_a_simplexs_edge_still_sum_to_one():
    costs, x = torch.linspace(0, 6, 12).double(), start_at(torch.full((12,), 1 / 12).double())
    optimizer = ta.AcceleratedAPDA([x], constraint=ta.Simplex())
    for _ in range(150):
        optimizer.step(closure_of(optimizer, lambda: costs @ x + torch.xlogy(x, x).sum()))
        assert x.sum().item() == pytest.approx(1, abs=1e-12)
    torch.testing.assert_close(x.detach(), (-costs).softmax(0), atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", ADAPTIVE)
def test_a_step_up_an_exponential_is_taken_back(kind):
    counts = torch.poisson(3000 * blocky(32, 32).square() + 100)
    x = start_at(0 * counts)
    ta.solve(kind([x], ta.TV(1e-4)), lambda: (x.exp() - counts * x).sum() / 1000, max_steps=600)
    torch.testing.assert_close(x.detach(), counts.log(), atol=0.02, rtol=0)
