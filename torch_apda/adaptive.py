"""The default optimizers' mode, and the stepper that goes with it.

A run begins with the steps for a smooth loss. Rounds of probes then tell it to carry on, perhaps in
another diagonal metric, or to go over to the steps for kinks. Only `_enter` changes the mode.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch_apda.metrics.choice import MetricChoice
from torch_apda.metrics.edges import follow_edges, stop_short_of_edges
from torch_apda.metrics.preconditioner import is_given
from torch_apda.model import METRIC
from torch_apda.probing import round as probe_round
from torch_apda.probing.round import ProbeRound, can_resolve_probes
from torch_apda.probing.schedule import ProbeSchedule
from torch_apda.problem import Block, Needs, Problem, moving_parameters
from torch_apda.run import Mode, Options, Progress, Step
from torch_apda.steppers import kinked
from torch_apda.steppers.base import Held, Status, Stepper
from torch_apda.steppers.first_step import retakes_first_step
from torch_apda.steppers.kinked import Kinked
from torch_apda.storage import PartialSum

_FIRST_ROUGH_SPELL = 600  # steps before a rough loss is probed again


@dataclass
class Adaptive(Stepper):
    smooth: Stepper
    kinked: Kinked = field(default_factory=Kinked)
    probing: ProbeRound = field(default_factory=ProbeRound)
    schedule: ProbeSchedule = field(default_factory=ProbeSchedule)
    stepping_mode: Mode = Mode.SMOOTH  # the last other than `PROBING`
    defers_kinks: bool = False  # whether probes have found some, which the smooth steps survive
    is_round_planned: bool = False  # at the next iterate
    shows_answer: bool = False  # whether the parameters hold the answer in place of a trial
    misses: int = 0  # gradients in a row that were taken at the answer, and not at the probe

    @property
    def mode(self) -> Mode:
        return Mode.PROBING if self.probing.indices else self.stepping_mode

    @property
    def _stepper(self) -> Stepper:
        return self.kinked if self.stepping_mode.is_rough else self.smooth

    @property
    def _metrics(self) -> MetricChoice | None:
        return getattr(self.smooth, "metrics", None)

    def needs(self, options: Options) -> Needs:
        needs = self.smooth.needs(options)
        on_demand = METRIC, *probe_round.BUFFERS, *kinked.BUFFERS, *needs.on_demand
        return needs._replace(on_demand=on_demand, is_guarded=True)

    def partial_sums(
        self, problem: Problem, blocks: list[Block], progress: Progress, options: Options
    ) -> list[list[PartialSum]]:
        if self.is_probing() or self.is_round_planned:
            return []
        return self._stepper.partial_sums(problem, blocks, progress, options)

    def probe(self, step: Step) -> Held | None:
        problem, probing = step.problem, self.probing
        was_paused, self.shows_answer = self.shows_answer, False
        if was_paused and self.kinked.has_trial():  # the gradient is the best point's
            self.kinked.forget_best()
        if self._hands_over_from_kinks(step):
            self._end_round(problem, step.progress, Mode.SMOOTH)
            self.defers_kinks = True
            return Held(step.loss, step.kept)
        if not (self.is_probing() or self.is_round_planned):
            return None
        with problem.exact_arithmetic():
            if self.is_probing():
                return self._read_probe(step, was_paused)
            self.is_round_planned = False
            if self.defers_kinks and not self.smooth.survives_kinks():
                self._end_round(problem, step.progress, Mode.KINKED)
            elif step.progress.age and not self.schedule.had_better_wait(step):
                probing.begin(step)
            return Held(step.loss, step.kept)

    def step(self, step: Step) -> None:
        if not (step.progress.age or self.schedule.count):
            start = abs(step.objective())
            step.progress.start_objective = start if start < math.inf else 0.0
        if not self.mode.is_rough and retakes_first_step(step):
            return
        self._stepper.step(step)
        if step.progress.avoids_edges:
            with step.problem.exact_arithmetic():
                stop_short_of_edges(step.blocks)
                if not self.mode.is_rough:
                    follow_edges(step.problem, step.blocks)
        if self._probes_are_due(step):
            self._plan_round(step)

    def _hands_over_from_kinks(self, step: Step) -> bool:
        """Kinks found at a faint start, as in style transfer, may be mild at full size."""
        is_due = self.mode is Mode.KINKED and self.kinked.has_outgrown_start
        is_free = not (self.is_round_planned or self.kinked.has_trial())
        return is_due and is_free and self.smooth.take_on_kinks(step)

    def _enter(self, mode: Mode, problem: Problem) -> None:
        if mode.is_rough != self.stepping_mode.is_rough:
            self.kinked, self.defers_kinks = Kinked(), False
            problem.release(METRIC, *kinked.BUFFERS)
            for buffer in kinked.MEANS if mode.is_rough else ():
                problem.allocate(buffer)
            problem.use_metric()
        self.stepping_mode = mode

    def _probes_are_due(self, step: Step) -> bool:
        problem, progress = step.problem, step.progress
        if not (can_resolve_probes(problem) and self.status(progress).has_residuals):
            return False
        if self.defers_kinks:
            return self.schedule.is_requested or not self.smooth.survives_kinks()
        if self.mode.is_rough:
            has_waited = progress.age >= _FIRST_ROUGH_SPELL
            return (
                has_waited and progress.steps >= self.schedule.earliest and not step.is_stationary
            )
        wants_probe = self._metrics is not None and self._metrics.wants_probe(problem)
        return self.schedule.is_due(step, wants_probe)

    def _plan_round(self, step: Step) -> None:
        schedule, progress = self.schedule, step.progress
        has_settled = step.is_stationary and schedule.count > 0 and not schedule.is_requested
        wants_metric = not (self.mode.is_rough or has_settled or progress.avoids_edges)
        self.probing.plan(step, schedule.suspect(progress), wants_metric=wants_metric)
        self.is_round_planned = True

    def _read_probe(self, step: Step, was_paused: bool) -> Held:
        problem, probing, mode = step.problem, self.probing, None
        probing.length *= step.kept
        self.misses = self.misses + 1 if was_paused else 0
        if self.misses == 1 and not probing.is_iterate_edited(problem):
            mode = Mode.PROBING  # there was no `train()`; after a second miss there may never be
        elif was_paused or probing.is_users_move(step):
            self._end_round(problem, step.progress, None)
            return Held(step.loss, step.kept)
        elif probing.has_all_gradients(step):
            mode = self._take_in_probe(step)
        if mode is Mode.PROBING:
            probing.place(problem)
        else:
            self._end_round(problem, step.progress, mode, step.blocks)
        return Held(probing.loss, probing.kept)

    def _take_in_probe(self, step: Step) -> Mode:
        probing, metrics, is_requested = self.probing, self._metrics, self.schedule.is_requested
        if metrics and probing.is_at_first():
            if is_first := not metrics.probed:
                metrics.read_probe(step, probing.shows_coupling(step))
            # Another source of the diagonal metric leaves the probes only the tensors' scales.
            has_source = metrics.chosen() or all(map(is_given, moving_parameters(step.blocks)))
            needs_scales = is_first and len(probing.indices) > 1
            probing.may_rescale = is_requested or needs_scales or not has_source
        mode = probing.read(step)
        if metrics and metrics.chosen() and mode is Mode.SMOOTH and probing.rescalings:
            metrics.drop(step.problem)  # it was measured in the old diagonal metric
            if not is_requested:
                metrics.read_probe(step, is_coupled=True)
        if metrics and mode is Mode.KINKED and self._stepper.survives_kinks():
            self.defers_kinks = True
            if not self.schedule.count:  # it has just been measured, across the kinks
                metrics.drop(step.problem)
            return Mode.SMOOTH
        return mode

    def _end_round(
        self,
        problem: Problem,
        progress: Progress,
        found: Mode | None,
        returning: Sequence[Block] = (),
    ) -> None:
        """`found` is `None` if the round was cut short."""
        mode, self.misses = self.stepping_mode if found is None else found, 0
        self.probing.end(problem, returning)
        if found is None or found.is_rough:  # what it has learnt from the first probe may be wrong
            self.smooth.restart(problem, progress)
        if mode.is_rough != self.stepping_mode.is_rough or self.probing.needs_restart:
            progress.change_metric()
        is_probes_metric = problem.has_metric() and not (self._metrics and self._metrics.chosen())
        may_be_stale = mode.is_rough or (is_probes_metric and self.probing.may_rescale)
        self.schedule.postpone(progress.steps, 2 if may_be_stale else 10)
        self._enter(mode, problem)
        if mode is Mode.NOISY:
            self.kinked.trusts_objective = False
            progress.warn_once(
                "noise",
                "Two gradients at the same parameters differ, as with minibatches, dropout or a "
                "loss that keeps changing. Pass stochastic=True.",
            )

    def status(self, progress: Progress) -> Status:
        return self._stepper.status(progress)

    def restart(self, problem: Problem, progress: Progress) -> None:
        if self.is_probing() and not self.shows_answer:
            self.probing.take_out(problem)
        self.lose_buffers(problem, progress)

    def lose_buffers(self, problem: Problem, progress: Progress) -> None:
        self.probing.abandon(problem)
        self.is_round_planned = self.defers_kinks = False
        self.smooth.restart(problem, progress)
        self.schedule, self.shows_answer = ProbeSchedule.starting_at(progress.steps), False
        self._enter(Mode.SMOOTH, problem)

    def expect_jump(self) -> None:
        self.probing.suspect = self.schedule.most_smoothness = 0.0  # it is no sign of a kink

    def anneal(self) -> None:
        self._stepper.anneal()

    def confirms_residuals(self, problem: Problem, progress: Progress) -> bool:
        """A stiff entry's residual hides a soft one's, until probes have compared them."""
        began_at_the_answer = progress.steps <= 2 or not progress.peak_gradient_norm
        is_known = self.stepping_mode is not Mode.SMOOTH or began_at_the_answer
        if is_known or not can_resolve_probes(problem):
            return True
        if not (self.is_probing() or self.is_round_planned):
            self.schedule.request()
        return self.schedule.has_given_up()

    def has_trial(self) -> bool:
        return self.is_probing() or self._stepper.has_trial()

    def is_probing(self) -> bool:
        return self.mode is Mode.PROBING

    def pause(self, problem: Problem) -> None:
        if self.has_trial() and not self.shows_answer:
            if self.is_probing():
                self.probing.take_out(problem)
            self._stepper.pause(problem)
            self.shows_answer = True

    def resume(self, problem: Problem, progress: Progress) -> None:
        if self.shows_answer:
            self._stepper.resume(problem, progress)
            if self.is_probing() and self.probing.is_iterate_edited(problem):
                self._end_round(problem, progress, None)
            elif self.is_probing():
                self.probing.place(problem)
            self.shows_answer = False

    def is_paused(self) -> bool:
        return self.shows_answer
