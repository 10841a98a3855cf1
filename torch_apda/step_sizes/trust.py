"""Whether a quasi-Newton step stands, and how far the next may go. This works on a few floats."""

import math
from dataclasses import dataclass

from torch_apda.run import Step

_GROWTH, _NONCONVEX_GROWTH = 4.0, 1.5  # a step's length, over the longest so far
_DAMPING = 1.5  # on the model's curvature, for each refusal
_RISE = 1e-3  # of the objective; rounding could explain a smaller one
_CONCAVE = -0.1  # the cosine between a step and the gradient's change
_CRAWL = 1e-3  # a mean step over |x|, under which steps that ignore kinks have stalled on them
_PACE_STEPS = 10  # over which that mean is taken


@dataclass
class Trust:
    """Lengths are in the diagonal metric."""

    seems_convex: bool = True
    longest: float = 0.0  # of the steps that stood
    refusals: int = 0  # in a row
    damping: float = 1.0  # multiplies the model's curvature B
    length: float = 0.0  # of the last step d,
    modelled: float = 0.0  # and <d, B d>
    objective: float = math.inf  # at the last point that stood, if it is known
    pace: float = _PACE_STEPS * _CRAWL

    def observe(self, step: Step) -> None:
        """Any step may show that the loss is not convex. A network's never is."""
        secant = step.secant
        is_clear = step.progress.age and not step.is_stationary and step.is_resolved()
        is_concave = is_clear and secant.curvature() < _CONCAVE * secant.smoothness()
        self.seems_convex &= not (is_concave or step.problem.is_network)

    def judge(self, step: Step, *, is_own: bool) -> None:
        """Count a refusal if the last step `is_own`, and may have raised the objective.

        By the trapezoid rule the objective falls by at least `<d, B d> - <d, dg> / 2`. That rule is
        blind to a hill between the two points, which only a closure's value shows.
        """
        secant, objective = step.secant, math.nan if self.seems_convex else step.objective()
        is_own &= step.kept == 1 and not step.is_users_move(secant.step_norm_sq, self.length)
        has_risen = objective > self.objective + _RISE * abs(self.objective)
        has_risen |= secant.step_dot_change > 2 * self.modelled
        if is_own and has_risen and not step.is_stationary:
            self.refusals, self.damping = self.refusals + 1, _DAMPING * self.damping
            self.longest = self.longest if self.seems_convex else self.length / 2
        else:
            self.refusals, self.damping = 0, max(self.damping / 2, 1.0) / step.kept
            self.objective = math.inf if math.isnan(objective) else objective

    def extend(self, step: Step) -> None:
        """By a step that stood."""
        earlier = self.longest if step.progress.age > 1 else 0.0
        self.longest = max(earlier, math.sqrt(step.secant.step_norm_sq))

    def allow(self, length: float, modelled: float, x_norm: float) -> float:
        """The fraction of this step to take: the curvature is known only near the steps so far."""
        reach = self.longest * (_GROWTH if self.seems_convex else _NONCONVEX_GROWTH)
        fraction = reach / length if length > reach else 1.0
        self.length, self.modelled = fraction * length, fraction * modelled
        self.pace += (self.length / (x_norm or 1) - self.pace) / _PACE_STEPS
        return fraction

    def is_crawling(self) -> bool:
        return self.pace <= _CRAWL
