"""Proximal L-BFGS, for `min f(x) + h(x) + sum g_i(A_i x)`.

Each step minimises `<grad f, s> + <s, B s> / 2 + penalties(x + s)`, where `B` is the metric,
updated by the last few secant pairs. The next gradient judges the step, so it needs no closure.
Wherever these steps do not pay, the accelerated ones take over.
"""

import math
from dataclasses import dataclass, field

from torch_apda._curvature.base import Metric
from torch_apda._curvature.choice import MetricChoice
from torch_apda._curvature.pairs import SecantMemory
from torch_apda._curvature.scaling import EARLIER_METRIC, PAIRS
from torch_apda._methods.accelerated import Accelerated
from torch_apda._methods.base import SmoothStepper, Status
from torch_apda._methods.economy import prefers_light
from torch_apda._methods.trust_region import Trust
from torch_apda._problem import (
    ROUNDING_UNITS,
    Needs,
    Options,
    Problem,
    Progress,
    Step,
    moving_indices,
    moving_parameters,
    take_back,
)
from torch_apda._prox.frame import Frame, Frames
from torch_apda._prox.metric_prox import MetricProx, Subproblem
from torch_apda._prox.quadratic import Quadratic
from torch_apda._variables import Primal

# By default: the most pairs, and the room for their number times the entries.
_DEFAULT_SIZE, _ROOM = 10, 2**24
_IMAGE_SIZE = 4  # more gain nothing there
_SMALL_SIZE, _SMALL_ROOM = 40, 2**17  # so few entries cost less than the calls that work on them
_LEAST_UNITS = 10  # of roundoff, in a step
_MOST_REFUSALS = 6  # in a row
_CONCAVE = -0.1  # the cosine between a step and the change in the gradient
_MEMORY = 0.95  # of the largest recent L_k
_FIRST_REST = 10  # steps after a failure; each rest is twice as long as the last


@dataclass
class QuasiNewton(SmoothStepper):
    accelerated: Accelerated = field(default_factory=Accelerated)
    memory: SecantMemory = field(default_factory=SecantMemory)
    trust: Trust = field(default_factory=Trust)
    solver: MetricProx = field(default_factory=MetricProx)
    light_steps: int = 0
    is_on: bool = False  # whether the last step was its own
    failures: int = 0
    rest: int = 0  # steps that it still leaves to the accelerated iteration
    diagonal_bound: float = 0.0  # the largest recent L_k

    @property
    def metrics(self) -> MetricChoice:
        return self.accelerated.metrics

    def needs(self, options: Options) -> Needs:
        needs, size = self.accelerated.needs(options), options["history_size"]
        on_demand = *needs.on_demand, PAIRS, EARLIER_METRIC
        return needs._replace(
            on_demand=on_demand, has_history=bool(size), takes_preconditioners=True
        )

    def restart(self, problem: Problem, progress: Progress) -> None:
        self.metrics.forget(problem)
        self.memory.forget(problem)
        self.solver = MetricProx()
        self.failures = self.rest = self.light_steps = 0

    def status(self, progress: Progress) -> Status:
        """After a refusal the stored gradient is an older one, and the loss may have changed."""
        if self.is_on:
            return Status(has_residuals=progress.age >= 2 and not self.trust.refusals)
        return self.accelerated.status(progress)

    def crosses_kinks(self, step: Step) -> bool:
        """By default not in a network, where they end no lower than the steps for kinks."""
        may_be_coupled = self._is_coupled(step) or not self.metrics.probed
        pays = may_be_coupled and not step.problem.is_network
        return bool(pays or step.options.get("history_size")) and _room(step) > 0

    def takes_light_steps(self, step: Step) -> bool:
        return self._is_coupled(step) and prefers_light(step, self.metrics.spread, self.light_steps)

    def take_over(self, step: Step) -> None:
        """It goes on from the last step's pair, and no further than that step suggests."""
        self.is_on, self.trust = True, Trust()
        self.diagonal_bound = step.progress.smoothness or step.curvature_stand_in()

    def stands(self, step: Step) -> bool:
        return self.trust.outcome(step).stands() if self._judges(step) else super().stands(step)

    def step(self, step: Step) -> None:
        if step.progress.age < 2:
            self.is_on = False
            self.diagonal_bound = 0.0
            self.trust = Trust()
        self.rest = max(self.rest - 1, _FIRST_REST if self._is_blind(step) else 0)
        if not self.is_on and self.takes_light_steps(step):
            self.light_steps += 1
            return self.accelerated.step(step)
        if self.is_on or step.progress.age < 2 or self.stands(step):
            frames = self._learn(step, is_wild=self._judge(step))
            if frames and self._descend(step, frames):
                return None
        if not self.is_on:
            return self.accelerated.step(step)
        goes_back = self.trust.refusals > 0
        self.is_on = False
        self.trust.accept(0.0)
        return self.accelerated.take_over(step, self.diagonal_bound, goes_back=goes_back)

    def _size(self, step: Step) -> int:
        """By default there are pairs once a probe has shown that the entries interact.

        A metric with frames needs at least the last one, which sets its scale.
        """
        is_wanted = self._is_coupled(step) or step.options.get("history_size")
        metric = self.metrics.chosen()
        return max(_room(step) if is_wanted else 0, int(metric is not None and metric.has_frames()))

    def _is_coupled(self, step: Step) -> bool:
        """Among few entries, chance can hide it from a probe, which may also cross no kink."""
        has_probed = bool(self.metrics.probed) or step.progress.age > _FIRST_REST
        is_tiny = has_probed and 1 < step.problem.entries <= _SMALL_SIZE
        return is_tiny or self.metrics.is_coupled()

    def _is_blind(self, step: Step) -> bool:
        """With no closure, a long step from a concave flank may end on a plateau unnoticed."""
        secant = step.secant
        is_clear = step.progress.age and not step.is_stationary and step.is_resolved()
        is_concave = is_clear and secant.curvature() < _CONCAVE * secant.smoothness()
        return bool(is_concave) and math.isnan(step.loss) and self.metrics.chosen() is None

    def _judges(self, step: Step) -> bool:
        is_clear = step.progress.age >= 2 and not (step.is_users_move or step.is_stationary)
        return self.is_on and is_clear and self.trust.has_proposal()

    def _judge(self, step: Step) -> bool:
        """Return whether the last step was wild."""
        is_wild = False
        if self._judges(step):
            is_wild = self.trust.judge(step).is_wild()
        else:
            self.trust.accept(math.sqrt(step.secant.step_norm_sq))
        if not (self.trust.refusals or step.is_stationary):
            self.diagonal_bound = max(_MEMORY * self.diagonal_bound, step.progress.smoothness)
        if self.solver.is_starved:
            self.metrics.drop(step.problem)
            self._fail(step)
        elif self.trust.refusals == _MOST_REFUSALS:
            self._fail(step)
        elif self.is_on and step.is_users_move:  # a clamp after each step would defeat the model
            self._rest(step.problem)
        return is_wild

    def _fail(self, step: Step) -> None:
        step.progress.stall()
        self._rest(step.problem)

    def _rest(self, problem: Problem) -> None:
        self.memory.forget(problem)
        self.solver = MetricProx()
        self.rest, self.failures = _FIRST_REST << self.failures, self.failures + 1

    def _is_its_turn(self, step: Step) -> bool:
        """Its steps go on a while after rounding has begun to blur their pairs."""
        problem, progress = step.problem, step.progress
        if self.rest or progress.age < 2 or self.accelerated.safeguard.is_cautious:
            return False
        units = _LEAST_UNITS if self.is_on else ROUNDING_UNITS
        return not (
            progress.is_stationary(problem, step.secant, units) or self.takes_light_steps(step)
        )

    def _learn(self, step: Step, *, is_wild: bool) -> Frames | None:
        """Take in the last pair. Return the next step's coordinates, if it is to be its own."""
        if not self._is_its_turn(step):
            return None
        problem, memory, metric = step.problem, self.memory, self.metrics.suited(step)
        units = [x.value.numel() for x in moving_parameters(step.blocks)]
        setting = f"{moving_indices(step.blocks)} {units} {self.metrics.changes}"
        memory.suit(problem, self._size(step), setting)
        old = _frames(step, metric) if memory.gains else {}
        memory.follow_metric(problem, old, old)
        if metric and not self.trust.refusals:
            metric.revise(step, memory)
        if not (memory.size and (frames := _frames(step, metric))):
            return None
        memory.follow_metric(problem, old, frames)
        if not (is_wild or step.is_stationary):
            memory.record(step, frames)
        self.diagonal_bound = max(self.diagonal_bound, metric.peak if metric else 0.0)
        return frames if memory.gains else None

    def _descend(self, step: Step, frames: Frames) -> bool:
        """Return whether it has taken a step."""
        problem = step.problem
        is_warm = self.is_on and self.trust.has_proposal() and not step.is_users_move
        self.is_on = True
        if self.trust.refusals:
            take_back(step.blocks)
        scale, pairs, misfit = self.memory.model(problem, frames)
        unit = math.sqrt(step.secant.step_norm_sq) or 1.0
        model = Subproblem(
            problem,
            step.blocks,
            frames,
            Quadratic(problem, pairs),
            1 / scale,
            unit,
            is_warm,
            misfit,
        )
        step_norm_sq, points = self.solver.solve(model)
        modelled = scale * step_norm_sq
        if not 0 <= modelled < math.inf:  # rounding has left B indefinite
            for dual in problem.duals:
                dual.value.nan_to_num_(0, 0, 0)
            self._fail(step)
            return False
        self._move(step, points, -modelled)
        step.progress.note_bound(problem, self.diagonal_bound)
        return True

    def _move(self, step: Step, points: Primal, modelled_slope: float) -> None:
        for x, point in points.items():  # the pairs would magnify any difference in rounding
            step.problem.replicas.share_(point, [member.parameter for member in x.members])
            x.move_to(point)
        if (fraction := self.trust.allow(step, step.measure_move(), modelled_slope)) < 1:
            take_back(step.blocks, fraction)
            step.measure_move()


def _frames(step: Step, metric: Metric | None) -> Frames:
    if metric is not None:
        return metric.frames(step) or {}
    known = step.problem.derived.setdefault(Frame, {})
    return {x: known.setdefault(x, Frame(x.value)) for x in moving_parameters(step.blocks)}


def _room(step: Step) -> int:
    """The number of pairs that there is room for."""
    problem, size = step.problem, step.options.get("history_size")
    if size is not None:
        return size
    entries = max(problem.entries, 1)
    size = _IMAGE_SIZE if problem.has_images else min(_ROOM // entries, _DEFAULT_SIZE)
    size = max(size, min(_SMALL_ROOM // entries, _SMALL_SIZE))
    return size if problem.is_in_one_place and size >= 2 else 0
