"""Proximal L-BFGS: where it is used, what it saves, and when it gives way."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch
from sklearn.linear_model import Lasso

import torch_apda as ta
from support import assert_identical, blocky, closure_of, run, snapshot, start_at, weighted_fit

pytestmark = pytest.mark.filterwarnings("error")


def pairs_in(optimizer):
    state = next(iter(optimizer.state.values()))
    return int(state["pairs"].flatten(1).any(1).sum()) if "pairs" in state else 0


def regression(size=20, dtype=torch.float64, **options):
    """The features are correlated, which no diagonal metric undoes."""
    generator = torch.manual_seed(0)
    turn = torch.linalg.qr(torch.randn(size, size, generator=generator)).Q
    features = (torch.randn(60, size) * torch.logspace(0, -1.5, size) @ turn).to(dtype)
    targets, x = features @ torch.randn(size).to(dtype), start_at(torch.zeros(size, dtype=dtype))
    optimizer = ta.AcceleratedAPDA([x], **options)
    return x, optimizer, lambda: (features @ x - targets).square().sum() / 2, (features, targets)


def test_with_bounds_it_ends_where_scipy_does_in_half_of_the_steps():
    steps = []
    for size in (10, 0):
        x, optimizer, loss, data = regression(constraint=ta.Box(-1, 1), history_size=size)
        steps.append(ta.solve(optimizer, loss, tol=1e-7, check_every=5).steps)
        exact = scipy.optimize.lsq_linear(*(part.numpy() for part in data), (-1, 1), tol=1e-14).x
        np.testing.assert_allclose(x.detach(), exact, atol=1e-4)
        assert (x.abs() == 1).any()
        assert pairs_in(optimizer) == size
    assert 2 * steps[0] < steps[1]


def test_a_lasso_whose_features_are_far_from_centred():
    centred = torch.randn(200, 6).double()
    targets = 500 + centred @ torch.tensor([2.0, 0, -1, 0, 0, 3]).double() + torch.randn(200)
    exact = Lasso(0.3, tol=1e-12).fit(centred + 60, targets).coef_
    x, intercept = start_at(centred[0] * 0), start_at(centred[0, :1] * 0)
    groups = [{"params": [x], "regularizer": ta.L1(0.3)}, {"params": [intercept]}]

    def loss():
        return ((centred + 60) @ x + intercept - targets).square().mean() / 2

    assert ta.solve(ta.AcceleratedAPDA(groups), loss, max_steps=300).converged
    np.testing.assert_allclose(x.detach(), exact, atol=5e-3)
    assert ((x == 0).numpy() == (exact == 0)).all()


@pytest.mark.parametrize("size", [None, 3])
def test_an_entrywise_loss_gets_pairs_only_on_request(size):
    x, fit = start_at(torch.zeros(12, 12)), weighted_fit(blocky(12, 12))
    optimizer = ta.AcceleratedAPDA([x], ta.TV(0.1), history_size=size)
    run(optimizer, lambda: fit(x), 7)
    assert bool(pairs_in(optimizer)) == bool(size)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_run_resumes_bit_for_bit_at_every_step(dtype):
    x, optimizer, loss, _ = regression(dtype=dtype, regularizer=ta.L1(0.01), history_size=4)
    for _ in range(30):
        twin, resumed, twin_loss, _ = regression(dtype=dtype, regularizer=ta.L1(0.01))
        twin.data.copy_(x.data)
        resumed.load_state_dict(optimizer.state_dict())
        run(optimizer, loss, 1)
        run(resumed, twin_loss, 1)
        assert torch.equal(x, twin)
    assert pairs_in(resumed) == 4


def test_a_step_that_raises_the_objective_is_refused_at_no_extra_gradient():
    x, optimizer, loss, _ = regression(regularizer=ta.L1(0.01), history_size=2)
    tried, kept = [], []
    for _ in range(80):
        tried.append(loss().item() + optimizer.penalty())
        run(optimizer, loss, 1)
        if optimizer._engine.stepper.smooth.is_on and "earlier" not in optimizer.state[x]:
            now = x.detach().clone()
            x.data.copy_(optimizer.state[x]["previous"])
            kept.append(loss().item() + optimizer.penalty())
            x.data.copy_(now)
    assert np.diff(tried[20:]).max() > 1e-4
    assert np.diff(kept).max() < 1e-9


@pytest.mark.parametrize("seed", range(6))
def test_a_loss_that_changes_unannounced_is_not_taken_for_the_old_one(seed):
    x, optimizer, loss, (features, targets) = regression(8)
    ta.solve(optimizer, loss, tol=1e-5)
    targets += 10.0 ** -(seed % 3) * torch.randn(60, generator=torch.manual_seed(seed))
    assert ta.solve(optimizer, loss, tol=1e-5, check_every=1).converged
    exact = torch.linalg.lstsq(features, targets[:, None]).solution[:, 0]
    torch.testing.assert_close(x.detach(), exact, atol=2e-3, rtol=0)


def test_the_users_move_is_not_refused():
    x, optimizer, loss, _ = regression(history_size=5)
    run(optimizer, loss, 25)
    moved = x.data.add_(30).clone()
    run(optimizer, loss, 1)
    assert torch.equal(optimizer.state[x]["previous"], moved)


def test_it_does_not_leap_from_a_concave_flank_over_the_well():
    """The curvature that it has measured is that of the flank's nearly flat foot."""
    mixing = torch.eye(6).double() + 0.3 * torch.ones(6, 6)
    for distance in np.linspace(0.35, 0.5, 8):
        x = start_at(100 + distance * torch.linspace(0.5, 1.5, 6).double())
        optimizer = ta.AcceleratedAPDA([x], history_size=10)
        run(optimizer, lambda x=x: -(-(mixing @ (x - 100)).square().sum() / 2).exp(), 60)
        optimizer.eval()
        assert (x - 100).abs().max() < 1e-3


def test_a_step_is_at_most_four_times_the_longest_so_far():
    x, curvatures = start_at(torch.full((2,), 1e6).double()), torch.tensor([1.0, 1e-4])
    turn, least = torch.tensor([[1.0, 1], [1, -1]]).double(), torch.tensor([1e6 + 1e3, 1e6 - 999])
    optimizer, lengths = ta.AcceleratedAPDA([x], history_size=10), []
    for _ in range(30):
        before = x.detach().clone()
        run(optimizer, lambda: curvatures.double() @ (turn @ (x - least)).square(), 1)
        lengths.append((x - before).norm().item())
    optimizer.eval()
    torch.testing.assert_close(x.detach(), least.double())
    assert max(lengths[k] / max(lengths[:k]) for k in range(2, 30)) == pytest.approx(4, rel=0.01)


def test_a_closures_value_refuses_a_step_that_the_gradients_would_let_stand():
    """The value has a hill that the gradient knows nothing of."""
    for hill in (0.0, 1e6):
        x, optimizer, loss, _ = regression(history_size=5)
        for _ in range(6):
            optimizer.step(closure_of(optimizer, loss))
        last = optimizer.state[x]["previous"].clone()
        optimizer.step(closure_of(optimizer, lambda loss=loss, hill=hill: loss() + hill))
        assert torch.equal(optimizer.state[x]["previous"], last) == bool(hill)


@pytest.mark.parametrize(
    "returned",
    [lambda loss, step: -loss, lambda loss, step: loss + step, lambda loss, step: loss * 0],
    ids=["a score", "a drifting value", "a constant"],
)
def test_a_value_that_is_not_the_loss_costs_few_steps(returned):
    x, optimizer, loss, (features, targets) = regression(8)
    closure = closure_of(optimizer, loss)
    for step in range(45):
        optimizer.step(lambda step=step: returned(closure().detach(), step))
    exact = torch.linalg.lstsq(features, targets[:, None]).solution[:, 0]
    torch.testing.assert_close(x.detach(), exact, atol=1e-4, rtol=0)


@pytest.mark.parametrize("has_closure", [False, True])
def test_least_absolute_deviations_end_at_the_linear_programs_minimum(has_closure):
    """The methods take turns, and no change of turn may throw the answer away."""
    _, _, _, (features, targets) = regression(10)
    targets = targets + 0.1 * torch.randn(60)
    x, unknown, values = start_at(torch.zeros(10).double()), cp.Variable(10), []
    least = cp.Problem(cp.Minimize(cp.norm1(features.numpy() @ unknown - targets.numpy()))).solve()
    optimizer = ta.AcceleratedAPDA([x])
    closure = closure_of(optimizer, lambda: (features @ x - targets).abs().sum())
    for _ in range(500):
        values.append(closure().item())
        optimizer.step(closure if has_closure else None)
    assert min(values) < 1.001 * least
    assert max(values[150:]) < 1.1 * least


def test_the_size_can_be_edited_in_mid_run():
    _, optimizer, loss, _ = regression()
    for size in (None, 0, 3):
        optimizer.param_groups[0]["history_size"] = size
        run(optimizer, loss, 18 if size is not None else 38)
        assert bool(pairs_in(optimizer)) == (size != 0)
    assert pairs_in(optimizer) == 3
    assert ta.solve(optimizer, loss).converged


@pytest.mark.parametrize("size", [-1, 2.5, True, "ten"])
def test_a_bad_size_is_refused(size):
    with pytest.raises(ValueError, match="history_size must be a whole number of at least 0"):
        regression(history_size=size)


def test_minibatches_and_a_size_by_group_are_refused():
    with pytest.raises(ValueError, match="two minibatches"):
        regression(history_size=5, stochastic=True)
    with pytest.raises(ValueError, match="holds for the whole optimizer"):
        ta.AcceleratedAPDA([{"params": [start_at(blocky(3))], "history_size": 5}])
    _, optimizer, loss, _ = regression(stochastic=True)
    run(optimizer, loss, 2)
    optimizer.param_groups[0]["history_size"] = 5
    before = snapshot(optimizer)
    with pytest.raises(ValueError, match="two minibatches"):
        run(optimizer, loss, 1)
    assert_identical(snapshot(optimizer), before)
