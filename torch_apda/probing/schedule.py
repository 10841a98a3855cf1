"""When to probe the loss. Probes cost gradients, so the secants must give a reason."""

import math
from dataclasses import dataclass

from torch_apda.run import Progress, Step

_SUSPECT_RANGE = 10.0  # of the secants' curvatures; within it a diagonal metric gains little
_EAGER_RANGE = 1.01  # for a stepper that can use more: the first secants see little of the range
_PATIENCE = 32  # steps, after which even a narrow range is looked into: stiff entries hide others
_COLLAPSE = 30.0  # the fall of tau that suggests a kink
_LATER = 10  # the next round's step over the last one's
_LEAST_GAP = 8  # steps between rounds
_MOST_REQUESTS = 3  # rounds that may hold up `solve`
_MOST_ROUNDS = 40  # from the last on, the metric is fixed and the convergence proofs apply


@dataclass
class ProbeSchedule:
    count: int = 0  # rounds of probes so far
    earliest: int = 3  # the step from which a reason counts
    latest: int = _PATIENCE  # the step at which none is needed
    last: int = 0
    most_smoothness: float = 0.0
    least_curvature: float = math.inf
    longest_tau: float = 0.0
    is_requested: bool = False
    requests: int = 0

    @classmethod
    def starting_at(cls, steps: int) -> "ProbeSchedule":
        return cls(earliest=steps + cls.earliest, latest=steps + cls.latest)

    def request(self) -> None:
        """Ask for probes at the next step, unless that has been asked too often."""
        if not self.is_requested:
            self.requests += 1
            self.is_requested = not self.has_given_up()

    def allows_turn(self, steps: int) -> bool:
        """Whether the steps for kinks have had as long as all that went before."""
        return steps >= 2 * self.last + _LEAST_GAP

    def has_given_up(self) -> bool:
        return self.requests > _MOST_REQUESTS

    def is_due(self, step: Step, *, is_eager: bool) -> bool:
        progress, secant = step.progress, step.secant
        if not secant.step_norm_sq or self.count >= _MOST_ROUNDS:
            return False
        self.longest_tau = max(self.longest_tau, progress.tau)
        if not step.is_stationary:
            self.most_smoothness = max(self.most_smoothness, secant.smoothness())
            self.least_curvature = min(self.least_curvature, secant.curvature())
        if self._has_collapsed(progress) and progress.steps >= self.last + _LEAST_GAP:
            return True
        if step.is_stationary and self.count:
            return False
        suspect_range = _EAGER_RANGE if is_eager else _SUSPECT_RANGE
        has_reason = self.most_smoothness > suspect_range * self.least_curvature
        has_reason |= not self.count and (len(step.problem.blocks) > 1 or progress.has_stalled())
        earliest = self.earliest if is_eager else self.earliest + 1  # an easy run is then over
        return progress.steps >= (earliest if has_reason else self.latest)

    def _has_collapsed(self, progress: Progress) -> bool:
        return progress.tau * _COLLAPSE < self.longest_tau

    def suspect(self, progress: Progress) -> float:
        """The `L_k` that has brought the steps to a halt, if one has."""
        has_halted = self._has_collapsed(progress) or progress.has_stalled()
        return progress.trusted_smoothness if has_halted else 0.0

    def postpone(self, steps: int) -> None:
        self.count = self.count + 1
        self.last = steps
        self.longest_tau = 0.0
        self.is_requested = False
        self.earliest = _LATER * steps + _LEAST_GAP
        self.latest = 4 * self.earliest
        self.most_smoothness, self.least_curvature = 0.0, math.inf
