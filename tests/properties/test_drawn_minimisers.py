"""`solve` finds CVXPY's minimiser, in any units and after any ordinary edit."""

import random
from dataclasses import replace

import pytest
import torch

import torch_apda as ta
from drawn import Drawn, Units, draw_units, draw_weight, seeds
from support import run
from torch_apda._curvature.probe import Probe

pytestmark = pytest.mark.filterwarnings("ignore")

MAX_STEPS = 6000


def known_to_cvxpy(seed, **fixed):
    penalty = random.Random(-seed).choice(["tv", "tv", "anisotropic"])
    return Drawn.of(seed, penalty=penalty, **fixed)


def assert_solved(problem, x, result):
    assert problem.is_feasible(x), problem
    assert problem.excess(x) < 1e-3, (problem, result)
    assert result.reason in ("converged", "precision"), (problem, result)


@pytest.mark.parametrize("seed", seeds(12, 60))
def test_solve_finds_the_minimiser(seed):
    problem = known_to_cvxpy(seed)
    x, optimizer, loss = problem.build()
    assert_solved(problem, x, ta.solve(optimizer, loss, max_steps=MAX_STEPS))


@pytest.mark.parametrize("seed", seeds(12, 60))
def test_other_units_give_the_same_minimiser(seed):
    problem = known_to_cvxpy(1000 + seed, loss=random.Random(seed).choice(["fit", "blur"]))
    units = draw_units(random.Random(seed), problem.dtype)
    x, optimizer, loss = problem.build(units)
    result = ta.solve(optimizer, loss, max_steps=MAX_STEPS)
    assert_solved(problem, units.back(x.detach().double()), result)


@pytest.mark.parametrize("seed", seeds(2, 14))
def test_other_units_suit_a_loss_with_kinks(seed):
    problem = known_to_cvxpy(2000 + seed, loss="absolute")
    excesses, units = [], draw_units(random.Random(seed), problem.dtype)
    for each in (Units(), units):
        x, optimizer, loss = problem.build(each)
        ta.solve(optimizer, loss, max_steps=1500)
        excesses.append(problem.excess(each.back(x.detach().double())))
    assert excesses[1] < max(0.02, 2 * excesses[0]), (problem, units)


def edit(problem, x, optimizer, rng):
    """Make one ordinary edit, and return the problem as it then stands."""
    group, kind = optimizer.param_groups[0], rng.choice(["box", "boundary", "weight", "pixel"])
    if kind == "pixel":
        x.data.view(-1)[rng.randrange(x.numel())] += 0.05
    elif kind == "box":
        problem = replace(problem, box=(0.2, 0.4))
        group["constraint"] = ta.Box(*problem.box)
    elif kind == "weight":
        problem = replace(problem, weight=draw_weight(rng, problem.axes, 0.04))
        group["operator"].weight = problem.weight
    else:
        other = "periodic" if problem.boundary == "neumann" else "neumann"
        problem = replace(problem, boundary=other)
        group["operator"] = problem.make_penalty()
    return problem


@pytest.mark.parametrize("seed", seeds(10, 50))
def test_a_run_follows_an_edit(seed):
    rng = random.Random(seed)
    problem = known_to_cvxpy(3000 + seed, loss=rng.choice(["fit", "blur", "blur"]))
    x, optimizer, loss = problem.build()
    if steps := rng.choice([0, 0, 4, 5, 6, 9, 20]):
        run(optimizer, loss, steps)
    else:
        ta.solve(optimizer, loss)
    problem = edit(problem, x, optimizer, rng)
    assert_solved(problem, x, ta.solve(optimizer, loss, max_steps=MAX_STEPS))


@pytest.mark.parametrize("seed", seeds(6, 30))
def test_denoise_finds_the_minimiser(seed):
    problem = known_to_cvxpy(4000 + seed, loss="fit", box=None, reduction="sum")
    problem.trust = torch.ones_like(problem.data)
    unit = 10.0 ** random.Random(seed).choice([-25, -9, 0, 0, 4, 20])
    units = Units(unit, 0.0, unit**2)
    x = ta.denoise(units.of(problem.data).to(problem.dtype), problem.make_penalty(units))
    assert problem.excess(units.back(x.double())) < 1e-3, (problem, units)


def test_probes_are_long_enough_for_the_parameter_when_its_working_copy_is_wider():
    x = torch.full((8,), 3000.0, requires_grad=True)
    optimizer = ta.AcceleratedAPDA([x])
    run(optimizer, lambda: 1e25 * (x - 3001).square().sum(), 2)
    (variable,) = optimizer._engine.problem().variables
    assert variable.value.dtype == torch.float64
    assert (Probe(variable, 1e-9, seed=1).at(1 / 64).float() != variable.previous.float()).all()
