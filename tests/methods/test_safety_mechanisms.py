"""Each test here fails if one small safety mechanism is taken out."""

import math

import numpy as np
import pytest
import torch

import torch_apda as ta
from support import ADAPTIVE, blocky, closure_of, run, start_at
from torch_apda._curvature import rescaling
from torch_apda._methods.accelerated import StepBound
from torch_apda._problem.progress import Progress, Secant

pytestmark = pytest.mark.filterwarnings("error")
adaptive = pytest.mark.parametrize("kind", ADAPTIVE)
CURVATURES = torch.logspace(0, 3, 20, dtype=torch.float64)


def ill_scaled(x):
    return (CURVATURES.to(x) * (x - 1).square()).sum()


def is_probing(optimizer):
    return optimizer._engine.is_probing()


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
    assert x.abs().min() > 5


@adaptive
def test_the_users_move_during_a_probe_is_kept(kind):
    x = start_at(torch.zeros(20, dtype=torch.float64))
    optimizer = kind([x])
    run_to_a_probe(optimizer, lambda: ill_scaled(x))
    x.detach().fill_(100)
    run(optimizer, lambda: ill_scaled(x), 1)
    assert x.max() > 50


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
        assert optimizer.steps < 1000
        assert x.min() > 0
        run(optimizer, lambda: ill_scaled(x * ~is_idle + is_idle), 1)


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
    result = ta.solve(optimizer, lambda: (x - data).square().sum(), tol=0.05, max_steps=99)
    assert result.converged
    assert result.steps < 50


def test_probes_that_never_find_a_fit_hold_up_solve_only_for_a_while(monkeypatch):
    monkeypatch.setattr(rescaling, "spread", lambda _: math.inf)
    x = start_at(torch.zeros(20, dtype=torch.float64))
    result = ta.solve(ta.AcceleratedAPDA([x]), lambda: ill_scaled(x), max_steps=99)
    assert result.converged
    assert result.steps < 50


def test_one_wild_secant_raises_the_bound_only_tenfold():
    bound = StepBound(1.0)
    bound.update(1e6, 0.0)
    assert bound.value == 10


def test_an_inexact_prox_on_a_flat_loss_shortens_the_step_again():
    bound = StepBound(1.0, first=3.0)
    for expected in (2, 3, 3):
        bound.update(0.0, 0.0, prox_was_accurate=False)
        assert bound.value == expected


@pytest.mark.parametrize("beta", [1e-200, 1e200])
def test_the_dual_and_primal_steps_stay_in_the_range_of_the_dtype(beta):
    x = start_at(blocky(8, 8, dtype=torch.float32))
    optimizer = ta.APDA([x], ta.TV(0.1))
    run(optimizer, lambda: x.square().sum(), 2)
    optimizer._engine.stepper.smooth.balance.beta = beta  # as after a long drift
    run(optimizer, lambda: x.square().sum(), 1)
    progress = optimizer._engine.progress
    assert 1e-38 < math.sqrt(progress.sigma / progress.tau) < 1e38


def test_beta_does_not_collapse_once_the_duals_are_saturated():
    x = start_at(100 * torch.arange(8.0, dtype=torch.float64))
    optimizer = ta.APDA([x], ta.TV(1.0, ndim=1), constraint=ta.Box(-1e4, 1e4))
    run(optimizer, lambda: 2 * (x[0] - x[-1]), 400)
    progress = optimizer._engine.progress
    assert progress.sigma / progress.tau > 1e-12


def test_rounding_at_the_minimiser_does_not_shorten_the_step():
    x = start_at(torch.ones(20))
    optimizer = ta.AcceleratedAPDA([x])
    run(optimizer, lambda: (x - 2).square().sum(), 20)
    tau = optimizer._engine.progress.tau
    for noise in (1e-6, 1e-3, 0):
        x.grad = 2 * (x.detach() - 2) + noise * torch.randn(20)
        optimizer.step()
    assert optimizer._engine.progress.tau > tau / 4


def kinked_run(x, steps=80):
    optimizer = ta.APDA([x], ta.TV(0.1))
    closure = closure_of(optimizer, lambda: (x - 1).abs().sum() + (x - 2).abs().sum() / 2)
    for _ in range(steps):
        optimizer.step(closure)
    return optimizer, closure


def test_a_leap_far_above_the_start_is_taken_back_at_once():
    x = start_at(blocky(8, 8))
    optimizer, closure = kinked_run(x)
    (tensor,) = optimizer._engine.stepper.kinked.metric.tensors.values()
    tensor.length = tensor.first_size = 1e5
    for _ in range(3):
        optimizer.step(closure)
    assert optimizer._engine.progress.tau < 1e3


def test_an_edit_of_the_best_point_is_not_lost_to_the_trial():
    x = start_at(blocky(8, 8))
    optimizer, closure = kinked_run(x)
    (tensor,) = optimizer._engine.stepper.kinked.metric.tensors.values()
    tensor.length = 0.2
    while not optimizer._engine.has_trial():
        assert optimizer.steps < 1000
        optimizer.step(closure)
    x.detach()[0, 0] = 50
    optimizer.step(closure)
    assert x[0, 0] > 45


def test_steps_do_not_grow_once_the_loss_has_vanished():
    x = start_at(torch.ones(20, dtype=torch.float64))
    optimizer, lengths = ta.AcceleratedAPDA([x], stochastic=True), []
    for scale in (1.0, 1e-6):
        run(optimizer, lambda scale=scale: -scale * x.sum(), 50)
        lengths.append(optimizer._engine.progress.tau)
    run(optimizer, lambda: -1e-6 * x.sum(), 20)
    assert optimizer._engine.progress.tau <= lengths[1]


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
    assert recorded(settled(), 1e-12, 1e-6).smoothness < 1e-6 / 1e-12 / 10


def test_a_step_that_rounding_swallows_grows():
    assert recorded(settled(), 0, 0, slope=1e-6).smoothness < settled().smoothness


def test_a_change_of_the_loss_does_not_spoil_the_trusted_curvature():
    assert recorded(settled(), 0.1, 1e4).trusted_smoothness == 1


def test_a_run_that_converges_to_zero_comes_to_rest():
    assert settled().is_stationary(SinglePrecision, Secant(1e-20, 1e-20, 1e-20, 1e-20, 1e-20))


def test_a_lone_stiff_pixel_is_not_averaged_away():
    responses = np.ones((32, 32))
    responses[5, 7] = 1e4
    is_probed = responses == 1  # a constraint held that pixel
    first, second = responses * np.random.default_rng(0).uniform(0.5, 2, (2, 32, 32))
    assert rescaling.curvature(first, second, is_probed, (0, 1)).estimate[5, 7] > 500


def test_the_metric_stays_within_single_precision():
    params = [start_at(torch.zeros(20, dtype=torch.float64)) for _ in range(2)]
    optimizer = ta.AcceleratedAPDA(params)
    run(optimizer, lambda: 1e15 * ill_scaled(params[0]) + 1e-15 * ill_scaled(params[1]), 12)
    assert optimizer.state[params[0]]["metric"].min() == 1e-20


def test_a_secant_whose_squares_underflow_single_precision_is_still_measured():
    x = start_at(torch.tensor([1e-10, 0.0]))
    optimizer = ta.APDA([x], rule="paper", beta=1.0, tau_init=1.0, fused=False)
    for gradient in ([1e-11, 0.0], [1e-11, 1e-25]):
        x.grad = torch.tensor(gradient)
        optimizer.step()
    assert optimizer._engine.progress.smoothness == pytest.approx(1e-14, rel=1e-3, abs=0)


def test_solve_never_ends_worse_than_it_began():
    x = start_at(torch.zeros(5, dtype=torch.float64))

    def loss():  # its gradient leads to a point where its value is higher
        return (x - 1).square().sum() + 9 * x.detach().sum()

    with pytest.warns(ta.ConvergenceWarning, match="worse than its start"):
        ta.solve(ta.AcceleratedAPDA([x]), loss)
    assert not x.any()
