"""The parts that choose steps, each alone on a few floats."""

import numpy as np
import pytest

from torch_apda.backends.base import ProxSums
from torch_apda.prox.inner import InnerSolver
from torch_apda.steppers import equilibration
from torch_apda.steppers.accelerated import Momentum, Safeguard
from torch_apda.steppers.annealing import NoiseAnnealing, Observation, OscillationAnnealing
from torch_apda.steppers.bound import StepBound

DOWNHILL = ProxSums(gap=0.01, moved=1.0, along=0.5, extrapolation=1.0, size=9.0, dual_size=1.0)


def test_the_bound_rises_past_what_it_sees_and_falls_no_further():
    bound = StepBound()
    bound.start(1.0)
    bound.update(3.0, 0.0)
    assert bound.value == 4.0
    for _ in range(200):
        bound.update(2.0, 0.0)
    assert bound.value == 2.0
    assert bound.is_exceeded(6.1, is_cautious=False)
    assert not bound.is_exceeded(5.9, is_cautious=False)


def test_a_bound_far_too_high_recovers_geometrically():
    bound = StepBound()
    bound.raise_to(1e12)
    for _ in range(120):
        bound.update(1.0, 0.0, is_travelling=True)
    assert bound.value <= 100


@pytest.mark.parametrize("spoilt", [{"along": -2.0}, {"gap": 11.0}], ids=["uphill", "inexact"])
def test_momentum_grows_as_nesterovs_and_restarts(spoilt):
    momentum = Momentum()
    assert [momentum.next(DOWNHILL, 1.0) for _ in range(3)] == [0, 1 / 4, 2 / 5]
    assert momentum.next(DOWNHILL._replace(**spoilt), 1.0) == 0


def test_the_safeguard_allows_only_a_residual_that_tends_to_zero():
    level, falling = Safeguard(), Safeguard()
    for step in range(1, 100_002):
        level.update(1.0)
        falling.update(1 / step)
    assert (level.is_cautious, falling.is_cautious) == (True, False)


def test_a_prox_that_repeats_gets_growing_unbroken_runs_of_sweeps():
    inner = InnerSolver()
    requests = [inner.request(200, 1.0, 0.5, is_repeat=True) for _ in range(12)]
    counts = [request.most_sweeps for request in requests]
    assert counts == sorted(counts)
    assert (counts[0], counts[-1]) == (16, 200)
    assert not inner.request(200, 1.0, 0.5, is_repeat=False).resume


def share_after(schedule, slope, curved, rate=lambda step: 1.0):
    for step in range(640):
        penalty = 0.0 if schedule.window_ends() else None
        schedule.record(Observation(slope, curved, rate(step), True, penalty))
    return schedule.share


@pytest.mark.parametrize("kind", [OscillationAnnealing, NoiseAnnealing])
def test_steps_shrink_while_they_circle_and_not_while_they_descend(kind):
    assert share_after(kind(), slope=0.5, curved=1.0) < 0.2
    assert share_after(kind(), slope=-1.0, curved=0.1) == 1


def test_annealing_yields_to_a_scheduler():
    assert share_after(NoiseAnnealing(), 0.5, 1.0, lambda step: 0.99**step) == 1


@pytest.mark.parametrize("seed", range(5))
def test_chance_is_pooled_and_real_differences_are_kept(seed):
    random, everywhere = np.random.RandomState(seed), np.ones((32, 32), bool)
    for contrast, least, most in [(1, 1, 3), (100, 50, 200)]:
        first, second = abs(random.randn(2, 32, 32)) * np.where(np.arange(32) < 16, contrast, 1)
        found = equilibration.curvature(equilibration.Samples(first, second, everywhere, (0, 1)))
        assert least <= found.estimate.max() / found.estimate.min() <= most
