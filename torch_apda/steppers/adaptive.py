"""The default: secant steps, in a metric if need be, or Adam's metric if the loss is rough."""

import math
from dataclasses import dataclass, field

from torch_apda.model.variable import METRIC
from torch_apda.problem.assembly import Needs
from torch_apda.problem.block import Block
from torch_apda.problem.problem import Problem
from torch_apda.steppers.base import Event, Options, Status, Step, Stepper
from torch_apda.steppers.best_point import BEST, TRIAL, objective_at
from torch_apda.steppers.edges import follow_edges, stop_short_of_edges
from torch_apda.steppers.first_step import retakes_first_step
from torch_apda.steppers.metric import RESPONSE
from torch_apda.steppers.probe_schedule import ProbeSchedule
from torch_apda.steppers.probing import ITERATE, Finding, Probing, can_resolve_probes
from torch_apda.steppers.progress import Progress
from torch_apda.steppers.rough import BUFFERS, Rough
from torch_apda.storage.ranks import PartialSum
from torch_apda.utils.warning import warn

_FIRST_ROUGH_SPELL = 600  # steps before a rough loss is probed again
_MOST_REQUESTS = 3  # rounds of probes that may hold up `solve`


@dataclass
class Adaptive(Stepper):
    smooth: Stepper
    rough: Rough = field(default_factory=Rough)
    probing: Probing = field(default_factory=Probing)
    schedule: ProbeSchedule = field(default_factory=ProbeSchedule)
    is_rough: bool = False
    is_well_scaled: bool = False  # whether the last probes found the metric to fit
    has_warned: bool = False

    @property
    def _current(self) -> Stepper:
        return self.rough if self.is_rough else self.smooth

    def needs(self, options: Options) -> Needs:
        needs = self.smooth.needs(options)
        on_demand = METRIC, ITERATE, RESPONSE, BEST, TRIAL, *BUFFERS, *needs.on_demand
        return needs._replace(on_demand=on_demand, is_guarded=True)

    def is_probing(self) -> bool:
        return bool(self.probing.indices)

    def has_trial(self) -> bool:
        return self.is_probing() or self._current.has_trial()

    def is_paused(self) -> bool:
        return self.probing.is_paused or (self.is_rough and self.rough.best.is_shown)

    def partial_sums(
        self, problem: Problem, blocks: list[Block], progress: Progress, options: Options
    ) -> list[list[PartialSum]]:
        return (
            []
            if self.is_probing()
            else self._current.partial_sums(problem, blocks, progress, options)
        )

    def step(self, step: Step) -> None:
        if self.is_probing():
            if self.probing.awaits_first() and self.smooth.wants_probe(step.problem):
                with step.problem.exact_arithmetic():
                    self.smooth.read_probe(step)
            if (finding := self.probing.observe(step)) is not None:
                self._act_on(finding, step)
            return
        if not (step.progress.age or self.schedule.count):
            start = abs(objective_at(step))
            step.progress.start_objective = start if start < math.inf else 0.0
        if not self.is_rough and retakes_first_step(step):
            return
        self._current.step(step)
        if step.progress.avoids_edges:
            with step.problem.exact_arithmetic():
                stop_short_of_edges(step.blocks)
                if not self.is_rough:
                    follow_edges(step.problem, step.blocks)
        if self._probes_are_due(step):
            self._begin_probing(step)

    def _probes_are_due(self, step: Step) -> bool:
        problem, progress = step.problem, step.progress
        if not (
            can_resolve_probes(problem) and self._current.status(problem, progress).has_residuals
        ):
            return False
        if self.is_rough:
            return progress.steps >= self.schedule.earliest and not step.is_stationary
        return self.schedule.is_due(step, self.smooth.wants_probe(problem))

    def _begin_probing(self, step: Step) -> None:
        schedule = self.schedule
        has_settled = step.is_stationary and schedule.count > 0 and not schedule.is_requested
        suspect = schedule.suspect(step.progress)
        self.probing.begin(
            step,
            suspect,
            wants_metric=not (self.is_rough or has_settled or step.progress.avoids_edges),
        )

    def _act_on(self, finding: Finding, step: Step) -> None:
        problem, progress = step.problem, step.progress
        was_rough = self.is_rough
        if finding not in (Finding.SMOOTH, Finding.RESCALED):
            self.smooth.notify(Event.LOSS_CHANGED, problem, progress)
        if finding is not Finding.ABANDONED:
            self.is_well_scaled = finding is Finding.SMOOTH
            self.is_rough = finding in (Finding.KINKED, Finding.NOISY)
        if self.is_rough:
            self.schedule.postpone(progress.steps, 2)
            self.schedule.earliest += _FIRST_ROUGH_SPELL
        else:
            has_metric = any(variable.metric is not None for variable in problem.variables)
            self.schedule.postpone(progress.steps, 2 if has_metric else 10)
        if self.is_rough != was_rough:
            self.rough = Rough()
            problem.release(METRIC, BEST, TRIAL, *BUFFERS)
            for buffer in BUFFERS if self.is_rough else ():
                problem.allocate(buffer)
            problem.use_metric()
        self.rough.best.is_trusted &= finding is not Finding.NOISY
        if self.is_rough != was_rough or self.probing.needs_restart:
            progress.change_metric()
        if finding is Finding.NOISY and not self.has_warned:
            self.has_warned = True
            warn(
                "Two gradients at the same parameters differ, as with minibatches, dropout or a "
                "loss that keeps changing. Pass stochastic=True.",
            )

    def status(self, problem: Problem, progress: Progress) -> Status:
        has_given_up = self.schedule.requests > _MOST_REQUESTS
        is_verified = has_given_up or not self._doubts_scales(problem, progress)
        return self._current.status(problem, progress)._replace(is_verified=is_verified)

    def _doubts_scales(self, problem: Problem, progress: Progress) -> bool:
        """A stiff entry's residual hides a soft one's, until probes have compared them."""
        began_at_the_answer = progress.steps <= 2 or not progress.peak_slope
        is_known = self.is_well_scaled or self.is_rough or began_at_the_answer
        return not is_known and can_resolve_probes(problem)

    def notify(self, event: Event, problem: Problem, progress: Progress) -> None:
        match event:
            case Event.PAUSED:
                self.probing.pause(problem)
                self._current.notify(event, problem, progress)
            case Event.RESUMED:
                self._current.notify(event, problem, progress)
                self.probing.resume(problem)
            case Event.SMALL_RESIDUALS if self._doubts_scales(problem, progress):
                if not self.is_probing():
                    self.schedule.request(_MOST_REQUESTS)
            case Event.LOSS_CHANGED | Event.BUFFERS_LOST:
                if event is Event.LOSS_CHANGED:
                    self.probing.pause(problem)
                self.probing.end(problem, restore=False)
                self.smooth.notify(event, problem, progress)
                problem.release(BEST, TRIAL, *BUFFERS)
                self.is_rough = self.is_well_scaled = False
                self.schedule = ProbeSchedule.starting_at(progress.steps)
            case Event.LOSS_MAY_HAVE_CHANGED:  # the jump of the gradient is no sign of a kink
                self.probing.suspect = self.schedule.most_smoothness = 0.0
            case Event.PLATEAU:
                self._current.notify(event, problem, progress)
