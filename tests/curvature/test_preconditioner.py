"""A preconditioner that the user gives changes the path, and not the minimiser."""

import io

import pytest
import torch

import torch_apda as ta
from support import assert_identical, blocky, run, snapshot, start_at

pytestmark = pytest.mark.filterwarnings("error")

DATA = blocky(12, 14)
STIFFNESS = 10 ** (3 * torch.rand(12, 14, generator=torch.Generator().manual_seed(1))).double()


def stiff_fit(**options):
    x = start_at(torch.zeros_like(DATA))
    optimizer = ta.AcceleratedAPDA([x], **{"operator": ta.TV(0.3)} | options)
    return x, optimizer, lambda: (STIFFNESS * (x - DATA).square()).sum() / 2


def test_the_true_diagonal_solves_a_separable_problem_at_once():
    x, optimizer, loss = stiff_fit(
        operator=None, regularizer=ta.L1(2.0), preconditioner=7 / STIFFNESS
    )
    run(optimizer, loss, 8)
    optimizer.eval()
    exact = DATA.sign() * (DATA.abs() - 2 / STIFFNESS).relu()
    torch.testing.assert_close(x.detach(), exact, atol=1e-5, rtol=0)


GIVEN = {
    "exact": 1 / STIFFNESS,
    "an array by column": (1 / STIFFNESS.mean(0)).numpy(),
    "misleading": STIFFNESS**0.3,
    "with zeros": (DATA > 0.3) / STIFFNESS,
    "zero at the start": lambda x: x / STIFFNESS,
    "in place": lambda x: x.add_(1).div_(STIFFNESS),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GIVEN)
@pytest.mark.parametrize(
    "parts", [{}, {"operator": None, "regularizer": ta.L21(3.0)}], ids=["TV", "groups"]
)
def test_the_minimiser_is_the_same(name, parts):
    found = []
    for given in (GIVEN[name], None):
        x, optimizer, loss = stiff_fit(preconditioner=given, constraint=ta.NonNegative(), **parts)
        assert ta.solve(optimizer, loss, tol=1e-5).converged
        found.append(x)
    torch.testing.assert_close(*found, atol=2e-4, rtol=0)


def test_a_function_follows_x_and_is_called_ever_more_seldom():
    calls = []
    x, optimizer, loss = stiff_fit(preconditioner=lambda x: calls.append(x) or 1 + x.abs())
    run(optimizer, loss, 100)
    assert 10 < len(calls) < 20
    ratios = optimizer.state[x]["metric"] / (1 + calls[-1].abs())
    assert ratios.std() < 1e-9 * ratios.mean()


def test_each_group_has_its_own_and_small_tensors_take_it_too():
    first, second, third = (start_at(0 * DATA[0]) for _ in range(3))
    groups = [{"params": [first, second], "preconditioner": 1 / STIFFNESS[0]}, {"params": [third]}]
    optimizer = ta.AcceleratedAPDA(groups)
    run(optimizer, lambda: sum(STIFFNESS[0] @ (x - 1).square() for x in (first, second, third)), 1)
    spreads = [(optimizer.state[x]["metric"] * STIFFNESS[0]).log().std() for x in optimizer.state]
    assert spreads[0] < 1e-9 > spreads[1]
    assert spreads[2] > 1


def test_a_run_with_a_function_saves_and_resumes_bit_for_bit():
    x, optimizer, loss = stiff_fit(preconditioner=lambda x: (1 + x.abs()) / STIFFNESS)
    run(optimizer, loss, 9)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    twin, resumed, twin_loss = stiff_fit(preconditioner=lambda x: (1 + x.abs()) / STIFFNESS)
    twin.data.copy_(x.data)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    run(optimizer, loss, 12)
    run(resumed, twin_loss, 12)
    assert_identical(snapshot(optimizer), snapshot(resumed))


BAD = {
    "does not broadcast": torch.ones(5),
    "finite and non-negative": -STIFFNESS,
    "Where a divisor": STIFFNESS / 0,
    "must be real": 1j * STIFFNESS,
    "a tensor, or a function": "jacobi",
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_one_is_refused_and_nothing_is_lost(message):
    with pytest.raises((TypeError, ValueError), match=message):
        stiff_fit(preconditioner=BAD[message])
    results = [BAD[message], STIFFNESS, STIFFNESS]
    _, optimizer, loss = stiff_fit(preconditioner=lambda x: results.pop())
    run(optimizer, loss, 2)
    before = snapshot(optimizer)
    with pytest.raises((TypeError, ValueError), match=message):
        run(optimizer, loss, 1)
    assert_identical(snapshot(optimizer), before)


def test_steps_that_cannot_use_one_say_so():
    with pytest.raises(ValueError, match="stochastic=True"):
        stiff_fit(preconditioner=STIFFNESS, stochastic=True)
    with pytest.warns(UserWarning, match="'preconditioner' is ignored"):
        ta.APDA([{"params": [start_at(DATA)], "preconditioner": STIFFNESS}])
