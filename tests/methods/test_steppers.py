"""The parts that choose steps, each alone on a few floats."""

import numpy as np
import pytest

from torch_apda._curvature import rescaling
from torch_apda._methods.accelerated import Safeguard, StepBound


def test_the_bound_rises_past_what_it_sees_and_falls_no_further():
    bound = StepBound()
    bound.start(1.0)
    bound.update(3.0, 0.0)
    assert bound.value > 3.0
    for _ in range(200):
        bound.update(2.0, 0.0)
    assert bound.value == 2.0


def test_a_bound_far_too_high_recovers_geometrically():
    bound = StepBound()
    bound.raise_to(1e12)
    for _ in range(250):
        bound.update(1.0, 0.0)
    assert bound.value <= 100


def test_the_safeguard_allows_only_a_residual_that_tends_to_zero():
    level, falling = Safeguard(), Safeguard()
    for step in range(1, 100_002):
        level.update(1.0)
        falling.update(1 / step)
    assert (level.is_cautious, falling.is_cautious) == (True, False)


@pytest.mark.parametrize("seed", range(5))
def test_chance_is_pooled_and_real_differences_are_kept(seed):
    random, everywhere = np.random.RandomState(seed), np.ones((32, 32), bool)
    for contrast, least, most in [(1, 1, 3), (100, 50, 200)]:
        first, second = abs(random.randn(2, 32, 32)) * np.where(np.arange(32) < 16, contrast, 1)
        found = rescaling.curvature(first, second, everywhere, (0, 1))
        assert least <= found.estimate.max() / found.estimate.min() <= most
