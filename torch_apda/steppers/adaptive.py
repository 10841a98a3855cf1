"""The default: secant steps, in a metric if need be, or distance steps if the loss is rough."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

from torch_apda.model.variable import METRIC
from torch_apda.problem.block import Block
from torch_apda.problem.problem import Problem
from torch_apda.steppers import distance
from torch_apda.steppers.base import Closure, Options, Step, Stepper
from torch_apda.steppers.probing import ITERATE, RESPONSE, Finding, Survey
from torch_apda.steppers.progress import Progress
from torch_apda.storage.ranks import PartialSum

ON_DEMAND = (METRIC, ITERATE, RESPONSE, *distance.BUFFERS)

_SUSPECT_RANGE = 10.0  # of the secants' curvatures; within it no metric could gain much
_PATIENCE = 32  # steps, after which even a narrow range is looked into: stiff entries hide others
_COLLAPSE = 30.0
_MOST_SURVEYS = 40  # from the last on, the metric is fixed and the convergence proofs apply
_FIRST_ROUGH_SPELL = 600
_MOST_REQUESTS = 3
_COARSEST = 1e-6  # half precision cannot resolve a probe


@dataclass
class SurveySchedule:
    """Probes cost gradients, so they are spent only where the secants give a reason."""

    count: int = 0
    earliest: int = 3  # the step from which a reason counts
    latest: int = _PATIENCE  # the step at which none is needed
    last: int = 0
    most_smoothness: float = 0.0
    least_curvature: float = math.inf
    longest_tau: float = 0.0
    is_requested: bool = False
    requests: int = 0

    def is_due(self, step: Step) -> bool:
        progress, secant = step.progress, step.secant
        if self.is_requested:
            return True
        if progress.age < 2 or not secant.moved or self.count >= _MOST_SURVEYS:
            return False
        self.longest_tau = max(self.longest_tau, progress.tau)
        if not step.is_stationary:
            self.most_smoothness = max(self.most_smoothness, progress.smoothness)
            self.least_curvature = min(self.least_curvature, secant.curvature())
        if self.has_collapsed(progress) and progress.steps >= self.last + 8:
            return True
        if step.is_stationary and self.count:
            return False
        has_reason = self.most_smoothness > _SUSPECT_RANGE * self.least_curvature
        has_reason |= not self.count and len(step.problem.blocks) > 1
        return progress.steps >= (self.earliest if has_reason else self.latest)

    def has_collapsed(self, progress: Progress) -> bool:
        return progress.tau * _COLLAPSE < self.longest_tau

    def postpone(self, steps: int, factor: float) -> None:
        self.count, self.last, self.longest_tau = self.count + 1, steps, 0.0
        self.is_requested = False
        self.earliest = int(factor * steps) + 8
        self.latest = 4 * self.earliest
        self.most_smoothness, self.least_curvature = 0.0, math.inf


@dataclass
class Adaptive(Stepper):
    smooth: Stepper
    rough: distance.Rough = field(default_factory=distance.Rough)
    survey: Survey = field(default_factory=Survey)
    schedule: SurveySchedule = field(default_factory=SurveySchedule)
    is_rough: bool = False
    is_well_scaled: bool = False  # whether the last survey found the metric to fit
    has_warned: bool = False

    @property
    def _current(self) -> Stepper:
        return self.rough if self.is_rough else self.smooth

    def advance(self, step: Step) -> None:
        problem, progress = step.problem, step.progress
        if self.is_rough:
            for name in distance.BUFFERS:  # a parameter may have joined
                problem.allocate(name)
        self._current.advance(step)
        if problem.storage_roundoff > _COARSEST or not self._current.knows_residuals(progress):
            return
        if self.is_rough:
            is_due = progress.steps >= self.schedule.earliest and not step.is_stationary
        else:
            is_due = self.schedule.is_due(step)
        if is_due:
            has_settled = step.is_stationary and self.schedule.count > 0
            has_settled &= not self.schedule.is_requested
            suspect = self.schedule.most_smoothness * self.schedule.has_collapsed(progress)
            self.survey.begin(step, suspect, wants_metric=not (self.is_rough or has_settled))

    def observe_probe(self, step: Step) -> bool:
        if not self.survey.indices:
            return False
        finding = self.survey.observe(step)
        if finding is not None:
            self._act_on(finding, step)
        return True

    def _act_on(self, finding: Finding, step: Step) -> None:
        problem, progress = step.problem, step.progress
        was_rough = self.is_rough
        if finding is not Finding.ABANDONED:
            self.is_well_scaled = finding is Finding.SMOOTH
            self.is_rough = finding in (Finding.KINKED, Finding.NOISY)
        if self.is_rough:
            self.schedule.postpone(progress.steps, 2)
            self.schedule.earliest += _FIRST_ROUGH_SPELL
        else:
            has_metric = any(own.metric is not None for own in problem.variables)
            self.schedule.postpone(progress.steps, 2 if has_metric else 10)
        if self.is_rough != was_rough:
            self.rough.restart(problem, progress)
            problem.release(METRIC, *distance.BUFFERS)
            problem.use_metric()
        if self.is_rough != was_rough or self.survey.needs_restart:
            progress.change_metric()
        if finding is Finding.NOISY and not self.has_warned:
            self.has_warned = True
            warnings.warn(
                "Two gradients at the same parameters differ, as with minibatches, dropout or a "
                "loss that keeps changing. Pass stochastic=True.",
                RuntimeWarning,
                stacklevel=2,
            )

    def before_gradient(
        self, problem: Callable[[], Problem], progress: Progress, closure: Closure | None
    ) -> None:
        if self.survey.is_parked and closure is not None:
            self.survey.unpark(problem())

    def shares(self, problem: Problem, progress: Progress, options: Options) -> list[PartialSum]:
        return [] if self.survey.indices else self._current.shares(problem, progress, options)

    def park(self, problem: Problem) -> None:
        self.survey.park(problem)

    def can_shorten(self) -> bool:
        return True

    def shorten(self, blocks: list[Block], progress: Progress, share: float) -> None:
        if self.survey.indices:
            self.survey.length *= share
        else:
            self._current.shorten(blocks, progress, share)

    def restart(self, problem: Problem, progress: Progress) -> None:
        if self.survey.indices:
            self.survey.end(problem)
        problem.release(*distance.BUFFERS)
        first = SurveySchedule()
        self.is_rough = self.is_well_scaled = False
        self.schedule = SurveySchedule(
            earliest=progress.steps + first.earliest, latest=progress.steps + first.latest
        )

    def knows_residuals(self, progress: Progress) -> bool:
        return self._current.knows_residuals(progress)

    def vouches(self, problem: Problem, progress: Progress) -> bool:
        """A stiff entry's residual hides a soft one's, so the scales must have been looked into."""
        schedule = self.schedule
        if self.is_well_scaled or self.is_rough or problem.storage_roundoff > _COARSEST:
            return True
        if progress.steps <= 2 or not progress.peak_slope:  # it began at the answer
            return True
        if not (schedule.is_requested or self.survey.indices):
            schedule.requests += 1
            schedule.is_requested = schedule.requests <= _MOST_REQUESTS
        return schedule.requests > _MOST_REQUESTS

    def cool(self) -> None:
        self._current.cool()

    def annealing(self) -> float | None:
        return self._current.annealing()
