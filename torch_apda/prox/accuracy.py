"""When to stop the dual sweeps of an inexact prox.

These are pure functions of a few numbers.
"""

import math
from collections.abc import Sequence

Steps = tuple[float, float, float, float]  # tau, sigma, the tolerance and the unit roundoff


def is_accurate(sums: Sequence[float], steps: Steps) -> bool:
    """Whether the gap in `sums`, a `ProxSums`, is small beside the step, or is lost in rounding."""
    tau, sigma, tolerance, roundoff = steps
    gap, moved, size, dual_size = sums[0], sums[1], sums[4], sums[5]
    force = math.sqrt(dual_size / (tau * sigma))  # |A| |y|, since sigma = 1 / (tau |A|^2)
    noise = roundoff * force * (math.sqrt(size) + tau * force) / 4
    return not gap > tolerance * moved / (2 * tau) + noise


def next_batch(done: int, most: int) -> int:
    """How many more sweeps to do before testing again. A test costs about as much as a sweep."""
    return min(max(done // 2, 1), most - done)


def first_batch(last_batch: int, done: int) -> int:
    """The next prox's first batch: fewer if this one's sufficed, else as many as it took."""
    return max(3 * done // 4, 1) if done <= last_batch else done
