"""Proximal L-BFGS, for `min f(x) + h(x) + sum g_i(A_i x)`.

Each step minimises `<grad f, d> + <d, B d> / 2 + penalties(x + d)`, where `B` is the accelerated
steps' metric, updated by the last few secant pairs. The next gradient judges the step, so it needs
no closure. Wherever these steps do not pay, the accelerated ones take over.
"""

import math
from dataclasses import dataclass, field

from torch_apda.metrics.choice import MetricChoice
from torch_apda.metrics.history import scale_and_pairs
from torch_apda.model import Primal
from torch_apda.problem import Needs, Problem, largest_rate, squared_length
from torch_apda.run import Options, Progress, SecantMemory, Step, slot
from torch_apda.step_sizes.trust import Trust
from torch_apda.steppers.accelerated import Accelerated
from torch_apda.steppers.base import Status, Stepper
from torch_apda.utils import in_metric

_DEFAULT_SIZE, _LEAST_SIZE = 10, 2
_ROOM = 2**24  # by default, for the pairs' number times the entries: at most 400 MB in float32
_TOLERANCE = 0.5  # the prox's gap, over its decrease of the model
_MOST_REFUSALS = 6  # in a row
_JUMP, _MEMORY = 100.0, 0.95  # an L_k this far above recent ones means a kink, or another loss
_FIRST_REST = 10  # steps after a failure; each rest is twice as long as the last
_WARM_UP = 10  # steps, in which the residual may rise only because the steps grow


@dataclass
class QuasiNewton(Stepper):
    accelerated: Accelerated = field(default_factory=Accelerated)
    memory: SecantMemory = field(default_factory=SecantMemory)
    trust: Trust = field(default_factory=Trust)
    is_on: bool = False  # whether the last step was its own
    is_on_kinks: bool = False  # whether the steps for kinks have handed over to it
    failures: int = 0
    rest: int = 0  # steps that it still leaves to the accelerated iteration
    diagonal_bound: float = 0.0  # the largest recent L_k

    @property
    def metrics(self) -> MetricChoice:
        return self.accelerated.metrics

    def needs(self, options: Options) -> Needs:
        needs, size = self.accelerated.needs(options), options["history_size"]
        slots = map(slot, range(_DEFAULT_SIZE if size is None else size))
        on_demand = *needs.on_demand, *(buffer for each in slots for buffer in each.buffers)
        return needs._replace(
            on_demand=on_demand, has_history=bool(size), takes_preconditioners=True
        )

    def restart(self, problem: Problem, progress: Progress) -> None:
        self.accelerated.restart(problem, progress)
        self.memory.forget(problem)
        self.trust, self.failures, self.rest = Trust(), 0, 0
        self.is_on_kinks = False

    def status(self, progress: Progress) -> Status:
        """After a refusal the stored gradient is an older one, and the loss may have changed."""
        return Status(self.accelerated.status(progress).has_residuals and not self.trust.refusals)

    def survives_kinks(self) -> bool:
        return self.is_on and not (self.failures or self.trust.is_crawling())

    def take_on_kinks(self, step: Step) -> bool:
        problem = step.problem
        self.is_on_kinks = (
            any(map(problem.image_axes, problem.variables)) and not problem.is_network
        )
        return self.is_on_kinks and self._size(step) > 0

    def step(self, step: Step) -> None:
        self.trust.observe(step)
        size, self.rest = self._size(step), max(self.rest - 1, 0)
        self._learn(step, size)
        is_allowed = not (self.rest or step.is_stationary or self.accelerated.safeguard.is_cautious)
        if is_allowed and self.memory.gains and step.progress.age >= 2:
            with step.problem.exact_arithmetic():
                if self._descend(step):
                    return None
        if not self.is_on:
            return self.accelerated.step(step)
        self.is_on, goes_back, self.trust.refusals = False, self.trust.refusals > 0, 0
        return self.accelerated.take_over(step, self.diagonal_bound, goes_back=goes_back)

    def _size(self, step: Step) -> int:
        """By default there are pairs once a probe has shown that the entries interact.

        On a loss that is not convex that takes an image in a metric that fits it, too.
        """
        problem, size = step.problem, step.options.get("history_size")
        if size is not None:
            return size
        size = min(_ROOM // max(problem.entries, 1), _DEFAULT_SIZE)
        pays = self.metrics.is_coupled and (self.trust.seems_convex or self.metrics.chosen())
        pays = pays or self.is_on_kinks
        return size if pays and problem.is_in_one_place and size >= _LEAST_SIZE else 0

    def _learn(self, step: Step, size: int) -> None:
        """Judge the last step, and remember its pair."""
        if step.progress.age < 2:
            self.is_on, self.diagonal_bound = False, 0.0
        if size or self.is_on:
            self.trust.judge(step, is_own=self.is_on)
        if not (self.trust.refusals or self.accelerated.went_back):
            self.trust.extend(step)
        smoothness = 0.0 if step.is_stationary else step.progress.smoothness
        has_jumped = self.is_on and smoothness > _JUMP * self.diagonal_bound
        if is_starved := self.is_on and self.metrics.solver.is_starved:
            self.metrics.drop(step.problem)
        if has_jumped or is_starved or self.trust.refusals == _MOST_REFUSALS:
            return self._fail(step.problem)
        self.diagonal_bound = max(_MEMORY * self.diagonal_bound, smoothness)
        if not size:
            self.memory.forget(step.problem)
        elif step.progress.age and not self.rest:
            self.memory.record(step, size)
        return None

    def _fail(self, problem: Problem) -> None:
        self.memory.forget(problem)
        self.rest, self.failures = _FIRST_REST << self.failures, self.failures + 1

    def _descend(self, step: Step) -> bool:
        """Return whether it has taken a step."""
        problem, progress = step.problem, step.progress
        metric = self.metrics.revised(step, self.memory)
        if not (frames := metric.frames(step)):
            return False
        self.diagonal_bound, self.is_on = max(self.diagonal_bound, metric.peak), True
        self.metrics.start()
        if self.trust.refusals:
            for x in (x for block in step.blocks for x in block.variables):
                x.go_back()
        scale, pairs = scale_and_pairs(problem, self.memory, frames)
        tau = 1 / (scale * self.trust.damping)
        sums, _, points, _ = self.metrics.solve(step, tau, _TOLERANCE, frames, pairs)
        modelled = sums.step_norm_sq / (tau * largest_rate(step.blocks))
        if not (points and 0 <= modelled < math.inf):  # rounding has left B indefinite
            self._fail(problem)
            return False
        self._move(step, points, modelled)
        residual = modelled / 2 + max(sums.gap, 0.0)
        self.accelerated.safeguard.update(residual, is_warming_up=progress.age < _WARM_UP)
        self.accelerated.went_back = False
        progress.tau = 1 / self.diagonal_bound
        progress.sigma = self.diagonal_bound / (problem.norm or 1) ** 2 if problem.terms else 0.0
        return True

    def _move(self, step: Step, points: Primal, modelled: float) -> None:
        for x, point in points.items():  # the pairs would magnify any difference in rounding
            step.problem.replicas.share_(point, [member.parameter for member in x.members])
        moves = {x: in_metric(point - x.value, x.metric, -0.5) for x, point in points.items()}
        (square,) = step.problem.total([squared_length(d, x.layout) for x, d in moves.items()])
        fraction = self.trust.allow(math.sqrt(square), modelled, step.progress.peak_x_norm)
        for x, point in points.items():
            x.move_to(point if fraction == 1 else x.project(x.value.lerp(point, fraction)))
