"""AcceleratedAPDA's iteration, for `min f(x) + h(x) + sum g_i(A_i x)`.

Each step is a proximal gradient step with momentum. Its length comes from APDA's estimate `L_k`,
and its prox from the metric in use. docs/algorithm.md has the safeguard's proof.
"""

import math
from dataclasses import dataclass, field

from torch_apda.backends.base import ProxSums
from torch_apda.metrics.base import Measured, Request
from torch_apda.metrics.choice import MetricChoice
from torch_apda.problem import Block, Needs, Problem
from torch_apda.prox.inner import NEEDS
from torch_apda.run import Options, Progress, Step
from torch_apda.step_sizes.bound import StepBound
from torch_apda.steppers.base import Status, Stepper
from torch_apda.steppers.first_step import take_first_step

_TOLERANCE = 0.8  # the prox's gap, over its decrease of the model
_CAUTIOUS_TOLERANCE = 0.1  # from the safeguard's proof
_TRAVELLING = 0.015  # of |x| in one step: x is leaving a pole, so the curvature there has gone
_ENVELOPE = 1e5  # generous: on an ill-conditioned problem the residual stays level for long


@dataclass
class Momentum:
    """Nesterov's extrapolation, with adaptive restart."""

    steps: int = 0  # since the last restart

    def next(self, sums: ProxSums, bound: float, *, restart: bool = False) -> float:
        is_uphill = sums.step_norm_sq + sums.step_dot_extrapolation < 0
        is_inexact = sums.gap > 10 * bound * sums.step_norm_sq  # momentum would magnify the error
        self.steps = 0 if restart or is_inexact or is_uphill else self.steps + 1
        return max(self.steps - 1, 0) / (self.steps + 2)


@dataclass
class Safeguard:
    """Allows accelerated steps only while the residual stays under an envelope that tends to 0."""

    is_cautious: bool = False
    first_residual: float = 0.0
    accelerated_steps: int = 0

    def update(self, residual: float, *, is_warming_up: bool = False) -> None:
        if is_warming_up or not self.first_residual:
            self.first_residual = max(self.first_residual, residual)
        envelope = _ENVELOPE * self.first_residual / (self.accelerated_steps + 1)
        self.is_cautious = residual > envelope
        self.accelerated_steps += not self.is_cautious


@dataclass
class Accelerated(Stepper):
    momentum: Momentum = field(default_factory=Momentum)
    safeguard: Safeguard = field(default_factory=Safeguard)
    metrics: MetricChoice = field(default_factory=MetricChoice)
    adjoint_norm: float = 0.0  # a bound on |A^T y|
    went_back: bool = False

    @property
    def bound(self) -> StepBound:
        return self.metrics.bound

    def needs(self, options: Options) -> Needs:
        return NEEDS._replace(on_demand=tuple(self.metrics.buffers()))

    def restart(self, problem: Problem, progress: Progress) -> None:
        self.metrics.forget(problem)

    def status(self, progress: Progress) -> Status:
        return Status(has_residuals=progress.age >= 2 and not self.went_back)

    def step(self, step: Step) -> None:
        if step.kept < 1:
            self.bound.raise_to(self.bound.value / step.kept)
            self._restart_momentum(step.blocks)
        last_bound, self.went_back = self.bound.value, False
        if step.progress.age == 0:
            return take_first_step(step)
        if step.progress.age == 1:
            self._start(step)
        else:
            measured = self.metrics.measure(step, self.safeguard.is_cautious)
            if self._overshot(step, measured):
                return self._go_back(step, measured.smoothness)
            self._update_bound(step, measured)
        is_steady = abs(self.bound.value - last_bound) <= last_bound / 100
        self._descend(step, is_steady and self.bound.longest_move > 0)

    def take_over(self, step: Step, diagonal_bound: float, *, goes_back: bool) -> None:
        """Carry on from a step of another iteration, or from the point before it."""
        self.bound.change_metric(diagonal_bound)
        self.metrics.start()
        if goes_back:
            return self._go_back(step, diagonal_bound)
        self._restart_momentum(step.blocks)
        return self.step(step)

    def _descend(self, step: Step, is_same_tau: bool) -> None:
        """`x = prox(z - grad f(z) / L)`, and then `z = x + momentum (x - x_previous)`."""
        problem, progress = step.problem, step.progress
        bound, was_cautious = self.bound.value, self.safeguard.is_cautious
        diagonal_bound = self.metrics.diagonal_bound()
        progress.tau = 1 / diagonal_bound
        progress.sigma = diagonal_bound / (problem.norm or 1) ** 2 if problem.terms else 0.0
        tolerance = _CAUTIOUS_TOLERANCE if was_cautious else _TOLERANCE
        prox = self.metrics.prox(step, Request(1 / bound, tolerance, is_same_tau))

        sums = prox.sums
        residual = bound * sums.step_norm_sq / 2 + max(sums.gap, 0.0)
        self.safeguard.update(residual, is_warming_up=self.bound.is_warming_up)
        restart = prox.is_repeat or self.safeguard.is_cautious
        momentum = self.momentum.next(sums, bound, restart=restart)
        for block in step.blocks:
            if was_cautious and not prox.is_accurate:
                block.move_to(block.values())
            else:
                block.updates.extrapolate(momentum, prox.points)
        length, carried = math.sqrt(sums.step_norm_sq), math.sqrt(sums.extrapolation_norm_sq)
        self.bound.longest_move = length + momentum * (length + carried)
        self.adjoint_norm = problem.norm * math.sqrt(sums.dual_norm_sq)

    def _start(self, step: Step) -> None:
        """Begin with a step that goes no further than `x` is large: `L_1` is only local."""
        progress = step.progress
        least = progress.first_direction_norm / progress.trust_radius
        is_known = step.is_resolved()
        self.bound.start(max(progress.smoothness, least) if is_known else step.curvature_stand_in())
        self.safeguard, self.bound.longest_move = Safeguard(), 0.0
        self.metrics.start()
        self._restart_momentum(step.blocks)

    def _update_bound(self, step: Step, measured: Measured) -> None:
        is_flat = measured.step_norm_sq and measured.smoothness < self.bound.value / 10
        if step.is_stationary and not is_flat:
            return  # rounding inflates L_k
        steepest = max(math.sqrt(step.secant.gradient_norm_sq), self.adjoint_norm)
        self.bound.update(
            measured.smoothness,
            steepest / step.progress.longest_step(),
            prox_was_accurate=self.metrics.is_accurate,
            is_cautious=self.safeguard.is_cautious,
            is_travelling=measured.step_norm_sq > _TRAVELLING**2 * step.secant.x_norm_sq,
        )

    def _overshot(self, step: Step, measured: Measured) -> bool:
        is_exceeded = self.bound.is_exceeded(measured.smoothness, self.safeguard.is_cautious)
        if not is_exceeded or step.is_stationary:
            return False
        return not step.is_users_move(measured.step_norm_sq, self.bound.longest_move)

    def _go_back(self, step: Step, smoothness: float) -> None:
        """Return to the last point with a shorter step. Its gradient is taken afresh."""
        self.bound.back_off(smoothness)
        step.progress.smoothness = self.bound.value / 4  # what was seen there does not hold here
        self.went_back, self.bound.longest_move = True, 0.0
        self._restart_momentum(step.blocks)
        for block in step.blocks:
            for variable in block.variables:
                variable.value.copy_(variable.project(variable.previous))

    def _restart_momentum(self, blocks: list[Block]) -> None:
        self.momentum = Momentum()
        for block in blocks:
            block.drop_momentum()
