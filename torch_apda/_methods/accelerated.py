"""AcceleratedAPDA's iteration, for `min f(x) + h(x) + sum g_i(A_i x)`.

Each step is a proximal gradient step with momentum. Its length comes from APDA's estimate `L_k`,
and its prox from the metric in use. docs/algorithm.md has the safeguard's proof.
"""

import math
from dataclasses import dataclass, field

from torch_apda._curvature.base import DiagonalMetric, Measured, Metric, Request
from torch_apda._curvature.choice import MetricChoice
from torch_apda._methods.base import OVERSHOOT, Status, Stepper
from torch_apda._methods.first_step import take_first_step
from torch_apda._problem import Needs, Options, Progress, Step, take_back
from torch_apda._problem.block import Blocks
from torch_apda._prox.solver import NEEDS

_DECAY = 0.9  # the least factor on L in a stable step
_WARM_UP_DECAY = 1 / 3  # while L is only a cautious guess
_FAR = 100.0
# Momentum turns unstable at a curvature of 4 L / 3, so an L_k just above L means about that much.
_HEADROOM = 4 / 3
_NEW_METRIC_HEADROOM = 1.1
_CAUTIOUS_HEADROOM, _CAUTIOUS_OVERSHOOT = 2.5, 0.5  # from the safeguard's proof

_TOLERANCE = 0.8  # the prox's gap, over its decrease of the model
_CAUTIOUS_TOLERANCE = 0.1  # from the safeguard's proof
_ENVELOPE = 1e5  # generous: on an ill-conditioned problem the residual stays level for long


@dataclass
class StepBound:
    value: float = 0.0
    first: float = 0.0
    is_warming_up: bool = True  # whether it still comes from caution, not from curvature
    stable_steps: int = 0  # since the last overshoot

    def start(self, value: float, *, is_guess: bool = True) -> None:
        self.value = self.first = value
        self.is_warming_up, self.stable_steps = is_guess, 0

    def raise_to(self, value: float) -> None:
        self.value = value
        self.is_warming_up = False
        self.stable_steps = 0

    def update(
        self,
        smoothness: float,
        least: float,
        *,
        prox_was_accurate: bool = True,
        is_cautious: bool = False,
    ) -> None:
        """Rise to the curvature seen, or else try a lower value, but none under `least`."""
        value = self.value
        # Far above the curvature, as after leaving a pole, it risks no instability.
        self.stable_steps = 1 if smoothness < value / _FAR else self.stable_steps + 1
        self.is_warming_up &= prox_was_accurate and smoothness < value * _WARM_UP_DECAY
        is_flat = smoothness < value / 10
        if smoothness > 1.01 * value:
            self.value = min(_HEADROOM * smoothness, 10 * value)
            return
        if prox_was_accurate:
            # Ever gentler, since each try ends in an instability.
            decay = _WARM_UP_DECAY if self.is_warming_up else max(_DECAY, 1 - 1 / self.stable_steps)
            value = max(value * decay, min(least, value))
        elif is_flat:  # the prox limits the step, not the curvature
            value = max(value, min(2 * value, self.first))
        self.value = max(value, smoothness * (_CAUTIOUS_HEADROOM if is_cautious else 1))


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
    momentum_steps: int = 0  # since Nesterov's extrapolation was last restarted
    safeguard: Safeguard = field(default_factory=Safeguard)
    metrics: MetricChoice = field(default_factory=MetricChoice)
    diagonal: DiagonalMetric = field(default_factory=DiagonalMetric)
    bound: StepBound = field(default_factory=StepBound)  # L
    metrics_peak: float = 0.0  # that of the metric in which L is measured; 0 for the diagonal one
    adjoint_norm: float = 0.0  # a bound on |A^T y|
    was_accurate: bool = True  # whether the last prox was
    went_back: bool = False

    def needs(self, options: Options) -> Needs:
        return NEEDS._replace(on_demand=tuple(self.metrics.buffers()))

    def status(self, progress: Progress) -> Status:
        return Status(has_residuals=progress.age >= 2 and not self.went_back)

    def step(self, step: Step) -> None:
        if step.kept < 1:
            self.bound.raise_to(self.bound.value / step.kept)
            self._restart_momentum(step.blocks)
        last_bound = 0.0 if self.went_back else self.bound.value
        self.went_back = False
        if step.progress.age == 0:
            return take_first_step(step)
        if step.progress.age == 1:
            self._start(step)
        else:
            measured = self._measure(step)
            if self._overshot(step, measured):
                return self._go_back(step, measured.smoothness)
            self._update_bound(step, measured)
        self._descend(step, is_same_tau=abs(self.bound.value - last_bound) <= last_bound / 100)

    def take_over(self, step: Step, diagonal_bound: float, *, goes_back: bool) -> None:
        """Carry on from a step of another iteration, or from the point before it."""
        self._change_metric(0.0, diagonal_bound)
        self.went_back = False
        if goes_back:
            return self._go_back(step, diagonal_bound)
        self._restart_momentum(step.blocks)
        return self.step(step)

    def _metric(self) -> Metric:
        metric = self.metrics.chosen()
        return self.diagonal if metric is None or metric.has_frames() else metric

    def _measure(self, step: Step) -> Measured:
        """The last step, in the metric of the next."""
        self.metrics.suited(step)
        metric = self._metric()
        if metric.peak != self.metrics_peak:
            self._change_metric(metric.peak, metric.peak or step.curvature_stand_in())
        measured = metric.measure(step, self.bound.value)
        if metric.still_pays(step, measured, self.bound.value):
            return measured
        self.metrics.drop(step.problem)
        return self._measure(step)

    def _change_metric(self, peak: float, curvature: float) -> None:
        self.bound.start(_NEW_METRIC_HEADROOM * curvature, is_guess=False)
        self.diagonal = DiagonalMetric()
        self.metrics_peak = peak
        self.was_accurate = True

    def _descend(self, step: Step, is_same_tau: bool) -> None:
        """`x = prox(z - grad f(z) / L)`, and then `z = x + momentum (x - x_previous)`."""
        problem, progress = step.problem, step.progress
        bound, was_cautious = self.bound.value, self.safeguard.is_cautious
        progress.note_bound(problem, bound)
        tolerance = _CAUTIOUS_TOLERANCE if was_cautious else _TOLERANCE
        prox = self._metric().prox(step, Request(1 / bound, tolerance, is_same_tau))

        sums, self.was_accurate = prox.sums, prox.is_accurate
        residual = bound * sums.step_norm_sq / 2 + max(sums.gap, 0.0)
        self.safeguard.update(residual, is_warming_up=self.bound.is_warming_up)
        # Momentum would magnify the error. But a gap that is only rounding says nothing.
        is_inexact = not prox.is_accurate and sums.gap > 10 * bound * sums.step_norm_sq
        is_uphill = sums.step_norm_sq + sums.step_dot_extrapolation < 0
        restart = is_uphill or is_inexact or prox.is_repeat or self.safeguard.is_cautious
        self.momentum_steps = 0 if restart else self.momentum_steps + 1
        momentum = max(self.momentum_steps - 1, 0) / (self.momentum_steps + 2)
        for block in step.blocks:
            if was_cautious and not prox.is_accurate:
                block.move_to(block.values())
            else:
                block.updates.extrapolate(momentum, prox.points)
        length, carried = math.sqrt(sums.step_norm_sq), math.sqrt(sums.extrapolation_norm_sq)
        progress.longest_move = length + momentum * (length + carried)
        if prox.points:  # those lengths are in another metric
            step.measure_move()
        self.adjoint_norm = problem.norm * math.sqrt(sums.dual_norm_sq)

    def _start(self, step: Step) -> None:
        """Begin with a step that goes no further than `x` is large: `L_1` is only local."""
        progress = step.progress
        least = progress.first_direction_norm / progress.trust_radius
        is_known = step.is_resolved()
        self.bound.start(max(progress.smoothness, least) if is_known else step.curvature_stand_in())
        self.safeguard = Safeguard()
        self.diagonal = DiagonalMetric()
        self.was_accurate = True
        self._restart_momentum(step.blocks)

    def _update_bound(self, step: Step, measured: Measured) -> None:
        is_flat = measured.step_norm_sq and measured.smoothness < self.bound.value / 10
        if step.is_stationary and not is_flat:
            return  # rounding inflates L_k
        steepest = max(math.sqrt(step.secant.gradient_norm_sq), self.adjoint_norm)
        self.bound.update(
            measured.smoothness,
            steepest / step.progress.longest_step(),
            prox_was_accurate=self.was_accurate,
            is_cautious=self.safeguard.is_cautious,
        )

    def _overshot(self, step: Step, measured: Measured) -> bool:
        most = _CAUTIOUS_OVERSHOOT if self.safeguard.is_cautious else OVERSHOOT
        is_exceeded = measured.smoothness > most * self.bound.value
        return is_exceeded and not (step.is_stationary or step.is_users_move)

    def _go_back(self, step: Step, smoothness: float) -> None:
        """Return to the last point with a shorter step. Its gradient is taken afresh."""
        self.bound.raise_to(min(max(smoothness, 2 * self.bound.value), 10 * self.bound.value))
        step.progress.smoothness = self.bound.value / 4  # what was seen there does not hold here
        self.went_back, step.progress.longest_move = True, 0.0
        self._restart_momentum(step.blocks)
        take_back(step.blocks)

    def _restart_momentum(self, blocks: Blocks) -> None:
        self.momentum_steps = 0
        for block in blocks:
            block.drop_momentum()
