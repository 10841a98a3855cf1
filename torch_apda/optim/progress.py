"""An optimizer's scalar state, with the scales that tell progress from rounding."""

import math
from dataclasses import dataclass

from torch_apda.problem.problem import Problem
from torch_apda.stepsize import Secant

ROUNDING_UNITS = 100  # a difference of fewer units of roundoff says little


@dataclass
class Progress:
    """The fields, and those of subclasses, are part of the checkpoint format."""

    steps: int = 0
    age: int = 0  # steps since the last restart
    tau: float = 0.0
    sigma: float = 0.0
    smoothness: float = 0.0
    peak_size: float = 0.0  # the largest |x| so far
    peak_slope: float = 0.0  # the largest |g| since the last restart
    clear_smoothness: float = 0.0  # the last L_k from a step well above rounding
    trusted_smoothness: float = 0.0  # the lesser of the last two: a change of loss spoils one

    def least_size(self) -> float:
        """A scale for `x` that survives its convergence to zero."""
        return 1e-3 * self.peak_size

    def farthest(self) -> float:
        """A step longer than this, before its terms cancel, only magnifies their rounding."""
        return 10 * self.peak_size

    def _is_still(self, problem: Problem, secant: Secant) -> bool:
        """Whether the last step was hardly more than rounding."""
        size = max(secant.size, self.least_size() ** 2)
        return secant.moved <= (ROUNDING_UNITS * problem.roundoff) ** 2 * size

    def take_stock(self, problem: Problem, secant: Secant) -> bool:
        """Note the scales that this step shows, and return whether `x` stood still."""
        self.peak_size = max(self.peak_size, math.sqrt(secant.size))
        self.peak_slope = max(self.peak_slope * bool(self.age), math.sqrt(secant.slope))
        still = self._is_still(problem, secant)
        if not self.age:
            self.clear_smoothness = self.trusted_smoothness = 0.0
        elif not still:
            clear = secant.smoothness()
            self.trusted_smoothness = min(clear, self.clear_smoothness or clear)
            self.clear_smoothness = clear
        return still

    def estimate(self, problem: Problem, secant: Secant) -> float:
        """`L_k`, or the last estimate where `x` has not moved."""
        roundoff, last = problem.roundoff, self.smoothness
        if not self.age:
            return 0.0
        if secant.moved > roundoff**4 * secant.size and secant.moved > 1e-290:
            smoothness, ceiling = secant.smoothness(), 1e3 * self.clear_smoothness
            inflated = 0 < ceiling < smoothness and self._is_still(problem, secant)  # by rounding
            return ceiling if inflated else smoothness
        # If rounding swallowed the step, a stale estimate must not keep it that short for ever.
        swallowed = 0 < secant.slope < roundoff * secant.size * last * last
        return last / 2 if swallowed and not secant.changed else last
