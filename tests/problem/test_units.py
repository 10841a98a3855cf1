"""The same answer in any units, and a warning where no precision will do."""

import pytest
import torch

import torch_apda as ta
from drawn import Axes, Drawn, Units
from support import ADAPTIVE, blocky, run, start_at


def deblurring(**fixed):
    usual = {"penalty": "tv", "loss": "blur", "dtype": torch.float32, "box": None}
    return Drawn.of(3, Axes("ss", (6, 7)), **usual | {"weight": 0.02, "reduction": "sum"} | fixed)


def excess(problem, units, steps, **options):
    x, optimizer, loss = problem.build(units, **options)
    ta.solve(optimizer, loss, tol=0, max_steps=steps)
    assert x.dtype == problem.dtype
    return problem.excess(units.back(x.detach().double()))


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("start", ["zero", "data"])
@pytest.mark.parametrize(
    "units",
    [Units(1e-9, 0, 1e-18), Units(1, 0, 1e-30), Units(1e-26), Units(1e20), Units(1, 0, 1e30)],
    ids=str,
)
def test_smooth_steps(units, start, kind):
    assert excess(deblurring(start=start, kind=kind), units, 500) < 1e-5


@pytest.mark.parametrize(
    "units", [Units(1, 0, 1e-30), Units(1e-18, 0, 1e-36), Units(1e25)], ids=str
)
def test_minibatch_steps(units):
    assert excess(deblurring(start="data"), units, 400, stochastic=True) < 3e-3


@pytest.mark.parametrize(
    ("start", "units"),
    [("zero", Units(1e-20)), ("data", Units(1e-22)), ("data", Units(1, 1e4))],
    ids=str,
)
def test_steps_across_kinks(start, units):
    problem = deblurring(start=start, loss="absolute", dtype=torch.float64, kind=ta.AcceleratedAPDA)
    assert excess(problem, units, 500) < 0.01


def test_ordinary_units_keep_the_state_in_single_precision():
    x, optimizer, loss = deblurring().build(Units(1e-5, 0, 1e-10))
    run(optimizer, loss, 100)
    assert {buffer.dtype for buffer in optimizer.state[x].values()} == {torch.float32}


@pytest.mark.parametrize("scale", [1e-150, 1e-200])
def test_units_beyond_double_precision_are_warned_of(scale):
    _, optimizer, loss = deblurring(dtype=torch.float64).build(Units(1, 0, scale))
    with pytest.warns(RuntimeWarning, match="Rescale the data") as caught:
        run(optimizer, loss, 5)
    assert len(caught) == 1


@pytest.mark.parametrize("metre", [1e-10, 1e10])
@pytest.mark.parametrize("kind", [ta.Hessian, ta.TGV, ta.TV])
def test_a_spacing_in_any_units_gives_the_same_answer(kind, metre):
    data = blocky(7, 8, dtype=torch.float32)

    def results(unit):
        weights = {ta.TV: [unit], ta.Hessian: [unit**2], ta.TGV: [unit, 2 * unit**2]}[kind]
        penalty, x = kind(*(0.1 * w for w in weights), spacing=(2 * unit, unit)), start_at(data)
        optimizer = ta.AcceleratedAPDA([x], penalty)
        ta.solve(optimizer, lambda: (x - data).square().sum() / 2, tol=1e-3)
        found = [x.detach(), ta.denoise(data, penalty), torch.tensor(optimizer.penalty())]
        if kind is not ta.TGV:
            found += [value := penalty(y := start_at(data)), *torch.autograd.grad(value, y)]
        return found

    torch.testing.assert_close(results(metre), results(1.0), atol=5e-3, rtol=0)
