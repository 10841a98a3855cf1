import math

import pytest
import torch

import torch_apda as ta
from small_denoising import denoising
from support import blocky, start_at


def test_history_and_readouts():
    x, optimizer, loss = denoising()
    assert optimizer.residuals() == (math.inf, math.inf)
    first = 0.1 * ta.Gradient()(x.detach()).norm(dim=0).sum().item()
    result = ta.solve(optimizer, loss, check_every=10)
    assert (result.converged, result.reason) == (True, "converged")
    assert [record.step for record in result.history] == [1, *range(10, result.steps + 1, 10)]
    assert result.history[0].objective == pytest.approx(first)
    assert max(result.history[-1][3:5]) <= 1e-4 < max(result.history[-2][3:5])
    assert optimizer.steps == result.steps
    assert optimizer.sigma == pytest.approx(optimizer.beta * optimizer.tau)
    assert optimizer.smoothness == pytest.approx(1)


def test_the_closure_may_call_backward_itself():
    x, optimizer, loss = denoising()
    ta.solve(optimizer, loss)
    other, optimizer, loss = denoising()

    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    ta.solve(optimizer, closure)
    assert torch.equal(x, other)


def test_a_short_run_says_to_carry_on_and_can(capsys):
    _, optimizer, loss = denoising()
    with pytest.warns(ta.ConvergenceWarning, match="raise max_steps"):
        ta.solve(optimizer, loss, max_steps=7)
    assert not capsys.readouterr().err
    assert ta.solve(optimizer, loss, progress=True).converged
    assert "residual=" in capsys.readouterr().err


def test_a_callback_can_stop_the_run():
    _, optimizer, loss = denoising()
    result = ta.solve(optimizer, loss, check_every=1, callback=lambda record: record.step == 4)
    assert (result.reason, result.steps) == ("callback", 4)


def test_bad_calls():
    x, optimizer, loss = denoising()
    with pytest.raises(TypeError, match="got Adam"):
        ta.solve(torch.optim.Adam([x]), loss)
    with pytest.raises(TypeError, match="closure must be a function"):
        ta.solve(optimizer, loss())
    with pytest.raises(ValueError, match="max_steps must"):
        ta.solve(optimizer, loss, max_steps=0)
    with pytest.raises(ValueError, match="no parameter has a gradient"):
        ta.solve(optimizer, lambda: loss().detach())


def test_a_detached_loss_is_not_taken_for_no_smooth_term():
    _, optimizer, loss = denoising(constraint=ta.Box(0.1, 1))
    with pytest.raises(ValueError, match="no parameter has a gradient"):
        ta.solve(optimizer, lambda: loss().detach())


@pytest.mark.parametrize("when", [0, 6, "at the end"])
def test_a_constraint_that_is_tightened_holds(when):
    data, box = blocky(8, 8), ta.Box(0, 1)
    x = start_at(data)
    optimizer = ta.AcceleratedAPDA([x], ta.TV(0.02), constraint=box)

    def tighten(record=None):
        if record is None or record.step == 6:
            box.high = 0.3
            return when == "at the end"

    if not when:
        tighten()
    result = ta.solve(optimizer, lambda: (x - data).cosh().sum(), tol=1e-6, callback=tighten)
    assert x.max() == 0.3
    assert result.reason == ("callback" if when == "at the end" else "converged")
