"""The default optimizers' mode, and the stepper that goes with it.

A run begins with the steps for a smooth loss. It leaves them only if probes find kinks and they
have stalled, and it comes back if the steps for kinks stall in turn. Only a round of probes changes
the mode. docs/contributing.md has the diagram.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch_apda._curvature import probe_round, scaling
from torch_apda._curvature.choice import MetricChoice
from torch_apda._curvature.probe_round import ProbeRound, ProbeSchedule, can_resolve_probes
from torch_apda._curvature.scaling import is_given
from torch_apda._methods.adam import kinked
from torch_apda._methods.adam.kinked import Kinked
from torch_apda._methods.base import SmoothStepper, Status, Stepper
from torch_apda._methods.first_step import retakes_first_step
from torch_apda._problem import (
    TRIAL,
    Block,
    Mode,
    Needs,
    Options,
    Problem,
    Progress,
    Step,
    moving_parameters,
)
from torch_apda._problem.block import Blocks
from torch_apda._variables import METRIC, Primal, Quantities

_FIRST_ROUGH_SPELL = 600  # steps before a rough loss is probed again


@dataclass
class Adaptive(Stepper):
    smooth: SmoothStepper
    kinked: Kinked = field(default_factory=Kinked)
    probing: ProbeRound = field(default_factory=ProbeRound)
    schedule: ProbeSchedule = field(default_factory=ProbeSchedule)
    stepping_mode: Mode = Mode.SMOOTH

    @property
    def _stepper(self) -> Stepper:
        return self.kinked if self.stepping_mode.is_rough else self.smooth

    @property
    def _metrics(self) -> MetricChoice:
        """APDA has no candidates."""
        return getattr(self.smooth, "metrics", None) or MetricChoice(candidates=[])

    def needs(self, options: Options) -> Needs:
        needs = self.smooth.needs(options)
        on_demand = METRIC, TRIAL.buffer, *probe_round.BUFFERS, *kinked.BUFFERS, *needs.on_demand
        return needs._replace(on_demand=on_demand, is_guarded=True)

    def partial_sums(
        self, problem: Problem, blocks: Blocks, progress: Progress, options: Options
    ) -> Quantities:
        if self.probing.indices:
            return []
        return self._stepper.partial_sums(problem, blocks, progress, options)

    def probe(self, step: Step) -> float | None:
        if self.probing.indices:
            return self._read_probe(step)
        if not (self._probes_are_due(step) and self._is_at_an_iterate(step)):
            return None
        self.probing.begin(step, self.schedule.suspect(step.progress))
        return step.loss

    def step(self, step: Step) -> None:
        if not (step.progress.age or self.schedule.count or self.stepping_mode.is_rough):
            self.kinked.note_start(step)
            start = abs(step.objective())
            step.progress.start_objective = start if start < math.inf else 0.0
        if self.stepping_mode.is_rough or not retakes_first_step(step):
            self._stepper.step(step)

    def _probes_are_due(self, step: Step) -> bool:
        problem, progress, schedule = step.problem, step.progress, self.schedule
        if progress.age < 2 or not can_resolve_probes(problem):
            return False
        if schedule.is_requested:
            return True
        if self.stepping_mode is Mode.PROVISIONAL:
            return self._mode_on_kinks(step) is Mode.KINKED
        if self.stepping_mode.is_rough:
            hands_back = self._mode_on_kinks(step) is Mode.PROVISIONAL
            has_waited = hands_back or progress.age >= _FIRST_ROUGH_SPELL
            return has_waited and schedule.allows_turn(progress.steps) and not step.is_stationary
        has_uses = bool(self._metrics.candidates) and problem.is_in_one_place
        return schedule.is_due(step, is_eager=has_uses)

    def _is_at_an_iterate(self, step: Step) -> bool:
        """Nothing should be measured where a step has overshot."""
        if step.is_users_move or step.kept < 1:
            return False
        if self.stepping_mode.is_rough:
            return not self.kinked.trials
        return step.is_stationary or self.smooth.stands(step)

    def _read_probe(self, step: Step) -> float:
        probing = self.probing
        if step.is_users_move and step.secant.step_norm_sq:
            self._end_round(step, None)
            return step.loss
        # If the iterate was only shown, its own gradient is used: DDP's may be partly a probe's.
        if step.is_users_move or not probing.has_all_gradients(step):
            self._end_round(step, None, step.blocks)
        elif (found := self._take_in_probe(step)) is None:
            probing.place(step)
        else:
            self._end_round(step, found, step.blocks)
        return probing.loss

    def _take_in_probe(self, step: Step) -> Mode | None:
        """Return what the loss is, once the round has shown it."""
        probing, metrics, is_requested = self.probing, self._metrics, self.schedule.is_requested
        if probing.is_at_first() and not metrics.probed:
            metrics.read_probe(step, probing.coupling(step))
        is_first = not (self.schedule.count or is_requested) and probing.is_at_first()
        if is_first and self.smooth.takes_light_steps(step) and len(probing.indices) == 1:
            return Mode.SMOOTH  # a whole round would cost as much as many such steps
        if self._needs_no_verdict(step):
            return Mode.PROVISIONAL
        found = probing.read(step, may_rescale=self._may_rescale(step))
        if found is Mode.KINKED:
            metrics.note_kinks()
            return self._mode_on_kinks(step)
        if found is None or not probing.rescalings:
            return found
        if self._has_last_word(step):
            scaling.overrule_preconditioners(step.progress)
        if metrics.chosen():
            metrics.drop(step.problem)  # it was measured in the old diagonal metric
            if not is_requested:
                metrics.read_probe(step, metrics.coupling)
        return found

    def _needs_no_verdict(self, step: Step) -> bool:
        """Whether the first probe is enough, since a closure's values will judge the steps."""
        if self.schedule.count or math.isnan(step.loss) or self._may_rescale(step):
            return False
        return self._mode_on_kinks(step) is Mode.PROVISIONAL

    def _may_rescale(self, step: Step) -> bool:
        """`scaling.py` has the order of the diagonal metric's sources."""
        if self.stepping_mode.is_rough or step.progress.avoids_edges:
            return False
        has_metric = self._metrics.chosen() and not self.smooth.takes_light_steps(step)
        has_source = has_metric or all(map(is_given, moving_parameters(step.blocks)))
        needs_scales = not self.schedule.count and len(self.probing.indices) > 1
        return self._has_last_word(step) or needs_scales or not has_source

    def _has_last_word(self, step: Step) -> bool:
        """Whether these probes overrule a preconditioner."""
        has_failed = step.progress.has_stalled() and self._metrics.chosen() is None
        return self.schedule.is_requested or has_failed

    def _mode_on_kinks(self, step: Step) -> Mode:
        """Whichever steps are being taken carry on, until they stall."""
        has_stalled = step.progress.has_stalled()
        if self.stepping_mode.is_rough:
            is_smooths_turn = has_stalled or self.schedule.is_requested
        else:  # but an image that starts as noise first needs the long steps for kinks
            is_smooths_turn = not (has_stalled or self.kinked.noise_images)
        is_smooths_turn = is_smooths_turn and self.smooth.crosses_kinks(step)
        return Mode.PROVISIONAL if is_smooths_turn else Mode.KINKED

    def _end_round(self, step: Step, found: Mode | None, returning: Sequence[Block] = ()) -> None:
        """`found` is `None` if the round was cut short."""
        problem, progress = step.problem, step.progress
        mode = self.stepping_mode if found is None else found
        self.probing.end(problem, returning)
        if self.probing.needs_restart:
            progress.change_metric()
        self.schedule.postpone(progress.steps)
        self._enter(mode, step)
        if mode is Mode.NOISY:
            self.kinked.ignore_objective()
            progress.warn_once(
                "noise",
                "Two gradients at the same parameters differ, as with minibatches, dropout or a "
                "loss that keeps changing. Pass stochastic=True.",
            )

    def _enter(self, mode: Mode, step: Step) -> None:
        problem, progress, last = step.problem, step.progress, self.stepping_mode
        self.stepping_mode = mode
        if mode.is_rough:
            self.smooth.restart(problem, progress)  # a probe may have given it a metric
        elif self.smooth.crosses_kinks(step):
            self.kinked.forget_start()
        if mode.is_rough == last.is_rough:
            return
        progress.renew_pace()
        if mode.is_rough:
            scaling.clear(problem)
            progress.change_metric()
            self.kinked.take_over(problem, is_late=last is Mode.PROVISIONAL)
        else:
            problem.release(*kinked.BUFFERS)
            self.smooth.take_over(step)

    def status(self, progress: Progress) -> Status:
        return self._stepper.status(progress)._replace(is_probing=bool(self.probing.indices))

    def restart(self, problem: Problem, progress: Progress) -> None:
        self.probing.abandon(problem)
        self.smooth.restart(problem, progress)
        self.schedule, self.kinked = ProbeSchedule.starting_at(progress.steps), Kinked()
        self.stepping_mode = Mode.SMOOTH
        problem.release(*kinked.BUFFERS)

    def anneal(self) -> None:
        self._stepper.anneal()

    def confirms_ending(self, problem: Problem, progress: Progress) -> bool:
        """A stiff entry's residual hides a soft one's, until probes have compared them.

        And where the steps for kinks have stalled, the others get one more turn.
        """
        mode, schedule = self.stepping_mode, self.schedule
        began_at_the_answer = progress.steps <= 2 or not progress.peak_gradient_norm
        is_known = mode in (Mode.VERIFIED, Mode.NOISY) or began_at_the_answer
        is_known |= progress.avoids_edges  # the distances set the metric
        has_had_turn = mode is not Mode.SMOOTH and schedule.requests and not schedule.is_requested
        if is_known or has_had_turn or not can_resolve_probes(problem):
            return True
        if not self.probing.indices:
            schedule.request()
        return schedule.has_given_up()

    def answer(self, problem: Problem) -> Primal:
        if self.probing.indices:
            return {x: x.previous for x in problem.largest_units(self.probing.indices)}
        return self._stepper.answer(problem)
