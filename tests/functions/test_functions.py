"""Every regularizer against CVXPY, from one table."""

import cvxpy as cp
import numpy as np
import pyproximal
import pytest
import torch

import torch_apda as ta
from torch_apda.functions.adapters import as_regularizer

SHAPE = (3, 4)
DATA = np.random.RandomState(0).randn(*SHAPE)
WEIGHTS = np.abs(DATA)
GROUPS = np.arange(12).reshape(SHAPE) % 5


def rows(u):
    return cp.norm(u, 2, axis=1)


def soft_threshold(x, step):
    return x.sign() * (x.abs() - 0.7 * step).relu()


class ByConjugate(ta.Regularizer):
    def value(self, x):
        return 0.7 * x.abs().sum()

    def prox_conjugate(self, y, step):
        return y.clamp(-0.7, 0.7)


class Duck:
    def __call__(self, x):
        return 0.7 * x.abs().sum()

    def prox(self, x, step):
        return x.copy_(soft_threshold(x, step))


def group_norms(u):
    return sum((1 + k) / 4 * cp.norm(u[k == GROUPS]) for k in range(5))


def l1(u):
    return 0.7 * cp.sum(cp.abs(u))


# A CVXPY expression is the function's value; a list is a set's constraints.
TABLE = {
    "L1": (ta.L1(0.7), l1),
    "L1 weighted": (ta.L1(WEIGHTS), lambda u: cp.sum(cp.multiply(WEIGHTS, cp.abs(u)))),
    "L21": (ta.L21(0.7), lambda u: 0.7 * cp.sum(rows(u.T))),
    "L21 by row": (ta.L21(WEIGHTS[:, 0], dim=1), lambda u: WEIGHTS[:, 0] @ rows(u)),
    "L21 kept axis": (ta.L21(WEIGHTS[:, :1], dim=-1), lambda u: WEIGHTS[:, 0] @ rows(u)),
    "L2": (ta.L2(0.7), lambda u: 0.7 * cp.norm(u, "fro")),
    "SquaredL2": (ta.SquaredL2(0.7), lambda u: 0.35 * cp.sum_squares(u)),
    "Huber": (ta.Huber(0.7, 0.5), lambda u: 0.7 * cp.sum(cp.huber(cp.abs(u), 0.5))),
    "Huber by row": (ta.Huber(0.7, 2.0, 1), lambda u: 0.7 / 4 * cp.sum(cp.huber(rows(u), 2.0))),
    "GroupL1": (ta.GroupL1(np.arange(1, 6) / 4, GROUPS), group_norms),
    "Nuclear": (ta.Nuclear(0.7), lambda u: 0.7 * cp.normNuc(u)),
    "Shifted": (ta.Shifted(ta.L1(0.7), DATA), lambda u: l1(u - DATA)),
    "Box": (ta.Box(-WEIGHTS, 0.5), lambda u: [u >= -WEIGHTS, u <= 0.5]),
    "NonNegative": (ta.NonNegative(), lambda u: [u >= 0]),
    "Ball": (ta.Ball(1.5), lambda u: [cp.norm(u, "fro") <= 1.5]),
    "Ball by row": (ta.Ball(WEIGHTS[:, 0], 1), lambda u: [rows(u) <= WEIGHTS[:, 0]]),
    "Shifted Ball": (ta.Shifted(ta.Ball(1.5), DATA), lambda u: [cp.norm(u - DATA, "fro") <= 1.5]),
    "Simplex": (ta.Simplex(), lambda u: [u >= 0, cp.sum(u) == 1]),
    "Simplex by row": (
        ta.Simplex(-1, total=WEIGHTS[:, 0]),
        lambda u: [u >= 0, cp.sum(u, 1) == WEIGHTS[:, 0]],
    ),
    "L1Ball": (ta.L1Ball(1.5), lambda u: [cp.sum(cp.abs(u)) <= 1.5]),
    "L1Ball by column": (
        ta.L1Ball([0, 1, 2, 99], 0),
        lambda u: [cp.sum(cp.abs(u), 0) <= np.array([0, 1, 2, 99])],
    ),
    "Point": (ta.Point(DATA), lambda u: [u == DATA]),
    "Prox": (ta.Prox(soft_threshold, lambda x: 0.7 * x.abs().sum()), l1),
    "subclass": (ByConjugate(), l1),
    "duck": (as_regularizer(Duck()), l1),
    "PyProximal L1": (as_regularizer(pyproximal.L1(0.7)), l1),
    "PyProximal Box": (as_regularizer(pyproximal.Box(-0.2, 0.5)), lambda u: [u >= -0.2, u <= 0.5]),
}
COMPLEX = ["L1", "L21 by row", "L2", "SquaredL2", "Huber", "GroupL1", "Nuclear", "Shifted", "Ball"]
COMPLEX += ["L1Ball"]


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, torch.float64) for name in TABLE] + [(name, torch.complex128) for name in COMPLEX],
)
@pytest.mark.parametrize("step", [0.4, 3.0])
def test_prox_value_and_conjugate(name, dtype, step):
    regularizer, reference = TABLE[name]
    x = 2 * torch.randn(SHAPE, dtype=dtype)
    original = x.clone()
    u = cp.Variable(SHAPE, complex=dtype.is_complex)
    stated = reference(u)
    value, constraints = (cp.Constant(0), stated) if isinstance(stated, list) else (stated, [])
    objective = cp.Minimize(step * value + cp.sum_squares(u - x.numpy()) / 2)
    cp.Problem(objective, constraints).solve(cp.CLARABEL)

    regularizer.check(x)
    found = regularizer.prox(x, step)
    np.testing.assert_allclose(found, u.value, atol=1e-3)
    u.value = found.numpy()
    assert float(regularizer(found)) == pytest.approx(value.value, abs=1e-6)
    assert bool(regularizer(x).isinf()) == bool(constraints)
    torch.testing.assert_close(found + step * regularizer.prox_conjugate(x / step, 1 / step), x)
    assert torch.equal(x, original)


@pytest.mark.parametrize("name", TABLE)
def test_prox_is_firmly_nonexpansive_and_keeps_single_precision(name):
    regularizer = TABLE[name][0]
    for scale in (1e-3, 1.0, 1e3):
        a, b = scale * torch.randn(2, *SHAPE)
        moved = regularizer.prox(a, 0.8) - regularizer.prox(b, 0.8)
        assert moved.dtype == torch.float32
        assert moved.square().sum() <= (moved * (a - b)).sum() + 1e-5 * scale * (1 + scale)


@pytest.mark.parametrize("kind", [ta.L1, ta.L21, ta.L2, ta.SquaredL2, ta.Nuclear, ta.Ball])
def test_zero_weight_at_zero_is_finite(kind):
    zeros = torch.zeros(SHAPE)
    assert torch.equal(kind(0.0).prox(zeros, 1.0), zeros)
    assert torch.equal(kind(0.0).prox_conjugate(zeros, 1.0), zeros)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e9])
@pytest.mark.parametrize("constraint", [ta.Simplex(), ta.Simplex(0), ta.L1Ball(1e-3)], ids=repr)
def test_a_projection_of_many_entries_is_feasible_in_single_precision(constraint, scale):
    assert constraint(constraint.project(scale * torch.randn(300, 400))) == 0


@pytest.mark.parametrize(
    "constraint", [ta.Simplex(1), ta.L1Ball(2.0, 0), ta.Poisson(WEIGHTS)], ids=repr
)
def test_autograd_follows_a_prox(constraint):
    x = torch.randn(SHAPE, dtype=torch.float64, requires_grad=True)
    for prox in (constraint.prox, constraint.prox_conjugate):
        assert torch.autograd.gradcheck(prox, (x, 0.7))


@pytest.mark.parametrize(
    "norm",
    [ta.L1([0.5, np.inf]), ta.L21([0.5, np.inf]), ta.GroupL1([0.5, np.inf], [0, 1])],
    ids=repr,
)
def test_an_infinite_weight_costs_nothing_at_zero_and_forbids_all_else(norm):
    x = torch.tensor([[2.0, 0.0]], requires_grad=True)
    assert norm(x) == 1
    assert torch.autograd.grad(norm(x), x)[0].tolist() == [[0.5, 0]]
    assert norm(x + 1) == np.inf
    assert norm.prox(x + 1, 3.0).tolist() == [[1.5, 0]]


@pytest.mark.parametrize(
    "function", [ta.Simplex(total=2e4), ta.L1Ball(100.0), ta.Poisson(300.0)], ids=repr
)
def test_a_prox_does_not_overflow_in_half_precision(function):
    x = 300 * torch.rand(70_000).half()
    torch.testing.assert_close(
        function.prox(x, 1.0), function.prox(x.float(), 1.0).half(), atol=0.3, rtol=0.01
    )
