"""The trust region of the quasi-Newton steps: whether a step stands, and how far the next may go.

A step `s` changes the objective by a *slope* and a *remainder*:

    slope = <grad f(x), s> + penalties(x + s) - penalties(x)
    remainder = f(x + s) - f(x) - <grad f(x), s>

It stands only if their sum is under a tenth of the slope, which is negative. A closure's value
gives the remainder. Without one, the trapezoid rule gives it as `<s, y> / 2`, where `y` is the
change in the gradient.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch_apda._problem import ROUNDING_UNITS, Step, largest_entries, moving_parameters
from torch_apda._utils import inner

_GROWTH = 4.0  # the most, of the reach in one step
_LEAST_SHORTENING = 0.1  # on an exponential, a parabola would ask for far less than is needed
_SUFFICIENT = 0.1  # of the slope, by which the objective must fall
_WILD = 10.0  # <s, y> over the slope's size; it is 1 on a parabola's best step


class Outcome(NamedTuple):
    slope: float
    remainder: float
    bend: float  # <s, y>

    def is_wild(self) -> bool:
        """Whether it ended by a pole or a wall, whose curvature holds nowhere else."""
        return self.bend > _WILD * abs(self.slope)

    def stands(self) -> bool:
        return (
            self.remainder < (_SUFFICIENT - 1) * self.slope
            and self.slope < 0
            and not self.is_wild()
        )

    def best_fraction(self) -> float:
        """That of the step at which a parabola with these two terms is least."""
        return -self.slope / (2 * self.remainder) if self.remainder > 0 else math.inf


@dataclass
class Trust:
    """Lengths are in the diagonal metric."""

    reach: float = 0.0  # the longest step that may be tried
    refusals: int = 0  # in a row
    modelled_slope: float = 0.0  # of the last step: -<s, B s>
    loss: float = math.nan  # where that step began
    heeds_loss: bool = True  # until the closure's value has contradicted its gradients

    def has_proposal(self) -> bool:
        return self.modelled_slope < 0

    def outcome(self, step: Step) -> Outcome:
        """As far as rounding may have spoilt a difference of values, the model stands in for it."""
        problem, secant = step.problem, step.secant
        moving = moving_parameters(step.blocks)
        products = [inner(x.previous_gradient, x.value - x.previous)[None] for x in moving]
        linear, before, after = step.penalties(
            lambda x: x.previous, lambda x: x.value, beside=[products]
        )
        rounding = ROUNDING_UNITS * problem.storage_roundoff
        terms = abs(before) + math.sqrt(secant.gradient_norm_sq * secant.x_norm_sq)
        slope = _nearest(self.modelled_slope, linear + after - before, rounding * terms)
        rise, bend = step.loss - self.loss if self.heeds_loss else math.nan, secant.step_dot_change
        return Outcome(slope, _nearest(bend / 2, rise - linear, rounding * abs(self.loss)), bend)

    def judge(self, step: Step) -> Outcome:
        """Count a refusal or clear them, and move the reach towards the best length."""
        outcome, length = self.outcome(step), math.sqrt(step.secant.step_norm_sq)
        best = max(min(outcome.best_fraction(), _GROWTH), _LEAST_SHORTENING) * length
        if outcome.stands():
            was_cut = step.kept < 1 or math.isclose(length, self.reach, rel_tol=0.01)
            self.reach, self.refusals = best if was_cut else max(self.reach, best), 0
            return outcome
        # Twice shortened, a step has no room for a hill that the gradients would not show.
        if self.refusals >= 2 and outcome.slope + abs(outcome.bend) < 0:
            self.heeds_loss = False
        if outcome.slope < 0:  # otherwise an inexact prox is at fault, and not the length
            self.reach = min(best, length / 2)
        self.refusals += 1
        return outcome

    def accept(self, length: float) -> None:
        """Go on from a step that is not for it to judge."""
        self.reach, self.refusals = _GROWTH * length, 0

    def allow(self, step: Step, length: float, modelled_slope: float) -> float:
        """Take note of a new step, and return the fraction of it that is within reach.

        A length hides a few entries that leap, so none may move by more than the largest is large.
        """
        moving = moving_parameters(step.blocks)
        moves, points = (x.value - x.previous for x in moving), (x.previous for x in moving)
        move, size = largest_entries(step.problem, moves, points)
        fraction = self.reach / length if length > self.reach else 1.0
        if fraction * move > size > 0:
            fraction = size / move
        self.modelled_slope = fraction * modelled_slope
        if not self.refusals:
            self.loss = step.loss
        return fraction


def _nearest(estimate: float, measured: float, error: float) -> float:
    """The value nearest to an estimate that a measurement allows, if there is a measurement."""
    if not math.isfinite(measured):
        return estimate
    return min(max(estimate, measured - error), measured + error)
