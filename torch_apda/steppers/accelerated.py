"""AcceleratedAPDA's iteration, for `min f(x) + h(x) + sum g_i(A_i x)`.

Each step is a proximal gradient step with momentum. Its length comes from APDA's estimate `L_k`,
and its prox from warm-started sweeps on APDA's duals. docs/algorithm.md has the safeguard's proof.
"""

import math
from dataclasses import dataclass, field

from torch_apda.backends.base import ProxSums
from torch_apda.model.term import Primal
from torch_apda.problem.assembly import Needs
from torch_apda.problem.block import Block, largest_rate
from torch_apda.problem.problem import Problem
from torch_apda.prox.inner import NEEDS, InnerSolver, most_sweeps
from torch_apda.steppers.base import Event, Options, Status, Step, Stepper
from torch_apda.steppers.bound import StepBound
from torch_apda.steppers.first_step import curvature_stand_in, is_resolved, take_first_step
from torch_apda.steppers.progress import Progress
from torch_apda.steppers.spectral_metric import BOX_DUAL, SPECTRUM, Phase, SpectralMetric

_TOLERANCE = 0.8  # the prox's gap, over its decrease of the model [1.6, 2.0]
_CAUTIOUS_TOLERANCE = 0.1  # from the safeguard's proof
_TRAVELLING = 0.015  # of |x| in one step: x is leaving a pole, so the curvature there has gone
_NEW_METRIC_HEADROOM = 1.1
_YOUNG_RUN = 30  # steps, in which one uphill step restarts the momentum [1.1, 1.0]
_ENVELOPE = 1e5  # generous: on an ill-conditioned problem the residual stays level for long


@dataclass
class Momentum:
    """Nesterov's extrapolation, with adaptive restart."""

    steps: int = 0  # since the last restart
    uphill: int = 0  # steps in a row

    def next(self, sums: ProxSums, bound: float, *, restart: bool = False) -> float:
        self.uphill = self.uphill + 1 if sums.moved + sums.along < 0 else 0
        # A long run has much to lose, and a stiff mode that rings can point uphill for a step.
        patience = max(self.steps - _YOUNG_RUN, 0) // 8 if sums.gap <= 0 else 0
        is_inexact = sums.gap > 10 * bound * sums.moved  # momentum would magnify the error
        self.steps = 0 if restart or is_inexact or self.uphill > patience else self.steps + 1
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
    bound: StepBound = field(default_factory=StepBound)
    momentum: Momentum = field(default_factory=Momentum)
    inner: InnerSolver = field(default_factory=InnerSolver)
    safeguard: Safeguard = field(default_factory=Safeguard)
    spectral: SpectralMetric = field(default_factory=SpectralMetric)
    last_distance: float = 0.0  # a bound on the last step's length; 0 if it was taken back
    dual_force: float = 0.0  # a bound on |A^T y|
    went_back: bool = False

    def needs(self, options: Options) -> Needs:
        return NEEDS._replace(on_demand=(SPECTRUM, BOX_DUAL))

    def wants_probe(self, problem: Problem) -> bool:
        return self.spectral.is_wanted(problem)

    def read_probe(self, step: Step) -> None:
        self.spectral.measure(step)

    def notify(self, event: Event, problem: Problem, progress: Progress) -> None:
        if event in (Event.LOSS_CHANGED, Event.BUFFERS_LOST):
            self._leave_spectral_metric(problem, Phase.UNMEASURED)

    def status(self, problem: Problem, progress: Progress) -> Status:
        return Status(has_residuals=progress.age >= 2 and not self.went_back)

    def step(self, step: Step) -> None:
        problem, blocks, progress = step.problem, step.blocks, step.progress
        if step.kept < 1:
            self.bound.raise_to(self.bound.value / step.kept)
            self._restart_momentum(blocks)
        last_bound, self.went_back = self.bound.value, False
        if progress.age == 0:
            take_first_step(step)
            return
        if progress.age == 1:
            self._start(step)
        elif self._overshot(seen := self._in_chosen_metric(step)):
            self._go_back(step, seen.progress.smoothness)
            return
        else:
            self._update_bound(seen)
        bound, was_cautious = self.bound.value, self.safeguard.is_cautious
        diagonal_bound = self.spectral.diagonal_bound if self.spectral.is_in_use else bound
        progress.tau = 1 / diagonal_bound
        progress.sigma = diagonal_bound / (problem.norm or 1) ** 2 if problem.terms else 0.0
        sums, points, is_repeat = self._solve_prox(step, last_bound)

        residual = bound * sums.moved / 2 + max(sums.gap, 0.0)
        self.safeguard.update(residual, is_warming_up=self.bound.is_warming_up)
        momentum = self.momentum.next(sums, bound, restart=is_repeat or self.safeguard.is_cautious)
        for block in blocks:
            if was_cautious and not self.inner.is_accurate:
                block.move_to(block.values())
            else:
                block.updates.extrapolate(momentum, points)
        distance = math.sqrt(sums.moved)
        self.last_distance = distance + momentum * (distance + math.sqrt(sums.extrapolation))
        self.dual_force = problem.norm * math.sqrt(sums.dual_size)

    def _solve_prox(self, step: Step, last_bound: float) -> tuple[ProxSums, Primal | None, bool]:
        """Its sums; its points, unless the blocks have them; and whether it was the last again."""
        problem, blocks, tau = step.problem, step.blocks, 1 / self.bound.value
        if self.spectral.is_in_use:
            with problem.exact_arithmetic():
                x, sums, self.inner.is_accurate = self.spectral.solve(problem, tau)
            return sums, {problem.variables[0]: x}, False
        tolerance = _CAUTIOUS_TOLERANCE if self.safeguard.is_cautious else _TOLERANCE
        most = most_sweeps(blocks, step.progress.age)
        is_repeat = self._repeats_prox(step, last_bound)
        request = self.inner.request(most, tau, tolerance, is_repeat)
        return self.inner.solve(problem, blocks, request), None, is_repeat

    def _in_chosen_metric(self, step: Step) -> Step:
        """Take up the spectral metric or drop it; return the step as the metric in use sees it."""
        problem, spectral = step.problem, self.spectral
        if spectral.phase in (Phase.UNMEASURED, Phase.DECLINED):
            return step
        if not self.safeguard.is_cautious and spectral.suits(problem):
            if not spectral.is_in_use:
                spectral.begin(problem, self.bound.value)
                self._change_bound(problem, spectral.peak)
            with problem.exact_arithmetic():
                seen, pays = spectral.review(step, self.bound.value)
            if pays:
                return seen
        self._leave_spectral_metric(problem, Phase.DECLINED)
        return step

    def _leave_spectral_metric(self, problem: Problem, phase: Phase) -> None:
        if self.spectral.is_in_use:
            self._change_bound(problem, self.spectral.diagonal_bound)
        self.spectral.release(problem)
        self.spectral = SpectralMetric(phase)

    def _change_bound(self, problem: Problem, curvature: float) -> None:
        """For another metric, in which the last step's length is not known."""
        self.bound.start(_NEW_METRIC_HEADROOM * curvature)
        self.bound.is_warming_up, self.inner, self.last_distance = False, InnerSolver(), 0.0

    def _start(self, step: Step) -> None:
        """Begin with a step that goes no further than `x` is large: `L_1` is only local."""
        progress = step.progress
        if is_resolved(step):
            self.bound.start(max(progress.smoothness, progress.force / progress.radius))
        else:
            self.bound.start(curvature_stand_in(step))
        self.inner, self.safeguard = InnerSolver(), Safeguard()
        self.spectral.suspend()
        self._restart_momentum(step.blocks)

    def _update_bound(self, step: Step) -> None:
        progress, secant = step.progress, step.secant
        is_flat = secant.moved and progress.smoothness < self.bound.value / 10
        if step.is_stationary and not is_flat:
            return  # rounding inflates L_k
        self.bound.update(
            progress.smoothness,
            max(math.sqrt(secant.slope), self.dual_force) / progress.farthest(),
            prox_was_accurate=self.inner.is_accurate,
            is_cautious=self.safeguard.is_cautious,
            is_travelling=secant.moved > _TRAVELLING**2 * secant.size,
        )

    def _overshot(self, step: Step) -> bool:
        exceeded = self.bound.is_exceeded(step.progress.smoothness, self.safeguard.is_cautious)
        if not exceeded or step.is_stationary:
            return False
        # A longer move than ours was the user's, and is not ours to undo.
        slack = 4 * step.problem.storage_roundoff * math.sqrt(step.secant.size)
        return math.sqrt(step.secant.moved) <= 1.001 * self.last_distance + slack

    def _go_back(self, step: Step, smoothness: float) -> None:
        """Return to the last point with a shorter step. Its gradient is taken afresh."""
        self.bound.back_off(smoothness)
        step.progress.smoothness = self.bound.value / 4  # what was seen there does not hold here
        self.went_back, self.last_distance = True, 0.0
        self._restart_momentum(step.blocks)
        for block in step.blocks:
            for variable in block.variables:
                variable.value.copy_(variable.project(variable.previous))

    def _restart_momentum(self, blocks: list[Block]) -> None:
        self.momentum = Momentum()
        for block in blocks:
            block.drop_momentum()

    def _repeats_prox(self, step: Step, last_bound: float) -> bool:
        """Whether `x - tau grad f` and `tau` are as they were, as in denoising."""
        secant, tau = step.secant, step.progress.tau * largest_rate(step.blocks)
        shift = secant.moved - 2 * tau * secant.curved + tau * tau * secant.changed
        same_bound = abs(self.bound.value - last_bound) <= last_bound / 100
        has_moved = step.progress.age > 1 and self.last_distance > 0
        return shift <= 0.01 * secant.moved and same_bound and has_moved
