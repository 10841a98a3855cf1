"""When to test an inexact prox, and when to stop it. All of this works on a few numbers."""

import math

from torch_apda.backends.base import ProxSums


def is_accurate(sums: ProxSums, tau: float, tolerance: float, rounding: float = 0.0) -> bool:
    """Whether the gap is small beside the step's decrease of the model, or is lost in rounding."""
    return not sums.gap > tolerance * sums.step_norm_sq / (2 * tau) + rounding


def gap_rounding(sums: ProxSums, roundoff: float, norm: float, tau: float = 0.0) -> float:
    """The duality gap that the rounding of `x` alone explains, for operators of this `norm`.

    Give `tau` if `x` was computed as `z - tau A^T y`, whose terms may cancel.
    """
    y_norm = math.sqrt(sums.dual_norm_sq)
    return roundoff * norm * y_norm * (math.sqrt(sums.x_norm_sq) + tau * norm * y_norm)


class Batches:
    """Inner iterations come in batches, since a test costs about as much as an iteration.

    After the `first`, each has `1 / divisor` of the iterations so far, or two, up to `most` in all.
    """

    def __init__(self, first: int, most: int, least: int = 1, divisor: int = 2) -> None:
        self._first, self._most, self._least, self._divisor = min(first, most), most, least, divisor
        self.done = 0

    def take(self) -> int:
        size = max(min(self.done // self._divisor, self._most - self.done), self._least, 2)
        size = size if self.done else self._first
        self.done += size
        return size

    def is_spent(self) -> bool:
        return self.done >= self._most

    def next_first(self) -> int:
        """For the next prox: fewer if this one's first batch sufficed, else as many as it took."""
        wanted = 3 * self.done // 4 if self.done <= self._first else self.done
        return min(max(wanted, self._least), self._most)
