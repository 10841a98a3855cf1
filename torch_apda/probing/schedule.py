"""When to probe the loss. Probes cost gradients, so the secants must give a reason."""

import math
from dataclasses import dataclass

from torch_apda.run import Progress, Step
from torch_apda.step_sizes.bound import OVERSHOOT

_SUSPECT_RANGE = 10.0  # of the secants' curvatures; within it a metric gains little
_SPECTRAL_RANGE = 1.01  # the first secants see little of a blur's range, since images are smooth
_PATIENCE = 32  # steps, after which even a narrow range is looked into: stiff entries hide others
_COLLAPSE = 30.0  # the fall of tau that suggests a kink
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

    def has_given_up(self) -> bool:
        return self.requests > _MOST_REQUESTS

    def is_due(self, step: Step, wants_spectrum: bool) -> bool:
        progress, secant = step.progress, step.secant
        if self.is_requested:
            return True
        if progress.age < 2 or not secant.step_norm_sq or self.count >= _MOST_ROUNDS:
            return False
        self.longest_tau = max(self.longest_tau, progress.tau)
        if not step.is_stationary:
            self.most_smoothness = max(self.most_smoothness, progress.smoothness)
            self.least_curvature = min(self.least_curvature, secant.curvature())
        if self.has_collapsed(progress) and progress.steps >= self.last + _LEAST_GAP:
            return True
        if step.is_stationary and self.count:
            return False
        suspect_range = _SPECTRAL_RANGE if wants_spectrum else _SUSPECT_RANGE
        has_reason = self.most_smoothness > suspect_range * self.least_curvature
        has_reason |= not self.count and len(step.problem.blocks) > 1
        return progress.steps >= (self.earliest - wants_spectrum if has_reason else self.latest)

    def had_better_wait(self, step: Step) -> bool:
        """An early step may overshoot. The metric should not be measured where it has landed."""
        is_early = not (self.count or self.is_requested) and step.progress.steps < self.latest
        secant, tau = step.secant, step.progress.tau
        return is_early and secant.change_norm_sq * tau**2 > OVERSHOOT**2 * secant.step_norm_sq

    def has_collapsed(self, progress: Progress) -> bool:
        return progress.tau * _COLLAPSE < self.longest_tau

    def suspect(self, progress: Progress) -> float:
        """The `L_k` that has made the step collapse, if it has. An old one does not count."""
        if not self.has_collapsed(progress):
            return 0.0
        return min(self.most_smoothness, 1 / progress.tau if progress.tau else math.inf)

    def postpone(self, steps: int, factor: float) -> None:
        self.count, self.last, self.longest_tau = self.count + 1, steps, 0.0
        self.is_requested = False
        self.earliest = int(factor * steps) + _LEAST_GAP
        self.latest = 4 * self.earliest
        self.most_smoothness, self.least_curvature = 0.0, math.inf
