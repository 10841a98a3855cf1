"""Each test here fails if one small safety mechanism is taken out."""

import math

import numpy as np
import pytest
import torch

import torch_apda as ta
from support import ADAPTIVE, blocky, closure_of, run, start_at
from torch_apda.steppers import equilibration, step_rules
from torch_apda.steppers.bound import StepBound
from torch_apda.steppers.progress import Progress
from torch_apda.steppers.step_rules import Secant

pytestmark = pytest.mark.filterwarnings("error")
adaptive = pytest.mark.parametrize("kind", ADAPTIVE)
CURVATURES = torch.logspace(0, 3, 20, dtype=torch.float64)


def ill_scaled(x):
    return (CURVATURES.to(x) * (x - 1).square()).sum()


def is_probing(optimizer):
    return optimizer._engine.stepper.is_probing()


def run_to_a_probe(optimizer, loss):
    for _ in range(40):
        run(optimizer, loss, 1)
        if is_probing(optimizer):
            return
    pytest.fail("It never probed.")


def undefined_at_first(optimizer, loss, calls=2):
    """A closure whose first points lie outside the loss's domain."""
    factors = iter([math.nan] * calls)
    return closure_of(optimizer, lambda: loss() * next(factors, 1.0))


@adaptive
def test_a_step_that_left_the_domain_is_followed_by_a_shorter_one(kind):
    taus = []
    for calls in (0, 2):
        x = start_at(torch.zeros(20, dtype=torch.float64))
        optimizer = kind([x])
        run(optimizer, lambda x=x: (x - 50).square().sum(), 4)
        optimizer.step(undefined_at_first(optimizer, lambda x=x: (x - 50).square().sum(), calls))
        taus.append(optimizer._engine.progress.tau)
    assert taus[1] < taus[0] / 3


def test_a_probe_that_left_the_domain_is_followed_by_a_shorter_one():
    x = start_at(torch.zeros(20, dtype=torch.float64))
    optimizer = ta.AcceleratedAPDA([x])
    run_to_a_probe(optimizer, lambda: ill_scaled(x))
    base, distances = optimizer.state[x]["previous"].clone(), []

    def loss():
        distances.append((x - base).norm().item())
        return ill_scaled(x)

    optimizer.step(undefined_at_first(optimizer, loss, 1))
    _, shortened, second, *_ = distances
    assert second == pytest.approx(shortened / 8)


def test_the_users_move_to_a_stiff_place_is_not_taken_back():
    x = start_at(torch.ones(5, dtype=torch.float64))
    optimizer = ta.AcceleratedAPDA([x])
    run(optimizer, lambda: x.cosh().sum(), 3)
    x.detach().fill_(-8)
    run(optimizer, lambda: x.cosh().sum(), 1)
    assert x.max() < 0


@adaptive
def test_the_users_move_during_a_probe_is_kept(kind):
    x = start_at(torch.zeros(20, dtype=torch.float64))
    optimizer = kind([x])
    run_to_a_probe(optimizer, lambda: ill_scaled(x))
    x.detach().fill_(100)
    run(optimizer, lambda: ill_scaled(x), 1)
    assert x.min() > 50


@adaptive
def test_zeros_that_the_prox_keeps_are_exact_at_every_step(kind):
    x = start_at(torch.zeros(20, dtype=torch.float64))
    optimizer, has_probed = kind([x], regularizer=ta.L1(10.0)), False
    for _ in range(40):
        run(optimizer, lambda: ill_scaled(x), 1)
        has_probed |= is_probing(optimizer)
        assert not x[2 * CURVATURES < 10].any()
    assert has_probed


@adaptive
def test_a_probe_stays_clear_of_a_constraints_edge(kind):
    x = start_at(torch.full((20,), 1e-9, dtype=torch.float64))
    optimizer, is_idle = kind([x], constraint=ta.NonNegative()), torch.arange(20) % 2 == 0
    run_to_a_probe(optimizer, lambda: ill_scaled(x * ~is_idle + is_idle))
    while is_probing(optimizer):
        assert x.min() > 0
        run(optimizer, lambda: ill_scaled(x * ~is_idle + is_idle), 1)


def test_a_few_kinks_that_no_probe_crosses_are_found():
    x = start_at(torch.zeros(20, dtype=torch.float64))
    optimizer = ta.APDA([x])
    run_to_a_probe(optimizer, lambda: ill_scaled(x))
    optimizer._engine.stepper.probing.suspect = 1e9  # as after a collapse of the step
    run(optimizer, lambda: ill_scaled(x), 3)
    assert optimizer._engine.status().annealing is not None


@adaptive
def test_a_gradient_that_changes_only_by_rounding_shows_no_kinks(kind):
    x, cost = start_at(torch.zeros(200)), torch.randn(200)
    optimizer = kind([x], constraint=ta.Ball(1e3))
    run(optimizer, lambda: cost @ x + 1e-9 * x.square().sum(), 60)
    assert optimizer._engine.stepper.schedule.count
    assert optimizer._engine.status().annealing is None


def test_half_precision_converges_though_no_probe_can_verify_it():
    data = blocky(8, 8).bfloat16()
    x = start_at(torch.zeros_like(data))
    optimizer = ta.AcceleratedAPDA([x], ta.TV(0.05))
    assert ta.solve(optimizer, lambda: (x - data).square().sum(), tol=0.05, max_steps=99).converged


def test_probes_that_never_find_a_fit_hold_up_solve_only_for_a_while(monkeypatch):
    monkeypatch.setattr(equilibration, "spread", lambda _: math.inf)
    x = start_at(torch.zeros(20, dtype=torch.float64))
    assert ta.solve(ta.AcceleratedAPDA([x]), lambda: ill_scaled(x), max_steps=60).converged


def test_one_wild_secant_raises_the_bound_only_tenfold():
    bound = StepBound(1.0)
    bound.update(1e6, 0.0)
    assert bound.value == 10


def test_an_inexact_prox_on_a_flat_loss_shortens_the_step_again():
    bound = StepBound(1.0, first=3.0)
    for expected in (2, 3, 3):
        bound.update(0.0, 0.0, prox_was_accurate=False)
        assert bound.value == expected


def test_the_bound_falls_more_gently_after_a_late_overshoot():
    falls = []
    for stable_steps in (0, 200):
        bound = StepBound(1.0, stable_steps=stable_steps)
        bound.back_off(4.0)
        bound.update(1.0, 0.0)
        falls.append(4 - bound.value)
    assert falls[1] < falls[0] / 5


def test_the_dual_and_primal_steps_stay_in_the_range_of_the_dtype():
    largest = torch.finfo(torch.float32).max
    for beta in (0.0, math.inf):
        assert 1 / largest < math.sqrt(step_rules.bounded_beta(beta, largest)) < largest


class SinglePrecision:
    roundoff = 2.0**-24


def recorded(progress, step, change, size=1.0, slope=1.0):
    secant = Secant(step**2, change**2, step * change, size**2, slope**2)
    progress.record(SinglePrecision, secant, progress.is_stationary(SinglePrecision, secant))
    progress.age += 1
    return progress


def settled():
    """After steps that showed a curvature of 1."""
    return recorded(recorded(Progress(), 0, 0), 0.1, 0.1)


def test_rounding_cannot_inflate_the_curvature_without_end():
    assert recorded(settled(), 1e-12, 1e-6).smoothness == 1e3


def test_a_step_that_rounding_swallows_grows():
    assert recorded(settled(), 0, 0, slope=1e-6).smoothness == 0.5


def test_a_change_of_the_loss_does_not_spoil_the_trusted_curvature():
    assert recorded(settled(), 0.1, 1e4).trusted_smoothness == 1


def test_a_run_that_converges_to_zero_comes_to_rest():
    assert settled().is_stationary(SinglePrecision, Secant(1e-20, 1e-20, 1e-20, 1e-20, 1e-20))


def test_a_lone_stiff_pixel_is_not_averaged_away():
    responses = np.ones((32, 32))
    responses[5, 7] = 1e4
    first, second = responses * np.random.default_rng(0).uniform(0.5, 2, (2, 32, 32))
    samples = equilibration.Samples(first, second, responses > 0, (0, 1), None)
    assert equilibration.curvature(samples).estimate[5, 7] > 500
