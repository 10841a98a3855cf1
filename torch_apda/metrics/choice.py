"""Which metric the steps are in: the diagonal one, unless another pays.

The candidates read one probe. The first that finds itself worth using is used, for as long as it
suits the problem and pays. None is tried again until the loss changes.
"""

import math
from dataclasses import dataclass, field

from torch_apda.metrics.base import Measured, Metric, Prox, Request
from torch_apda.metrics.diagonal import DiagonalMetric
from torch_apda.metrics.spectral import SpectralMetric
from torch_apda.problem import Problem, moving_indices
from torch_apda.prox.frame import Frames
from torch_apda.prox.metric_prox import MetricProx, Subproblem
from torch_apda.prox.quadratic import Pairs, Quadratic
from torch_apda.run import SecantMemory, Step
from torch_apda.step_sizes.bound import StepBound
from torch_apda.storage import Buffer

CANDIDATES: list[type[Metric]] = [SpectralMetric]

_CARE = 4.0  # on the tolerance of an accelerated step's splitting, whose error momentum magnifies


@dataclass
class MetricChoice:
    diagonal: DiagonalMetric = field(default_factory=DiagonalMetric)
    candidates: list[Metric] = field(default_factory=lambda: [kind() for kind in CANDIDATES])
    bound: StepBound = field(default_factory=StepBound)  # L, in the accelerated steps' metric
    solver: MetricProx = field(default_factory=MetricProx)  # for a metric with frames
    probed: tuple[int, ...] = ()  # the parameters that the probe displaced; none before it
    is_coupled: bool = False  # whether it showed that their entries respond to each other
    has_begun: bool = False  # whether accelerated steps are in the chosen candidate yet
    is_accurate: bool = True  # whether the last prox was

    def buffers(self) -> list[Buffer]:
        return [buffer for metric in self.candidates for buffer in metric.buffers]

    def wants_probe(self, problem: Problem) -> bool:
        return not self.probed and any(metric.suits(problem) for metric in self.candidates)

    def read_probe(self, step: Step, is_coupled: bool) -> None:
        if step.secant.step_norm_sq and step.is_resolved():
            self.probed, self.is_coupled = moving_indices(step.blocks), is_coupled
            for metric in self.candidates:
                may_pay = is_coupled or not metric.needs_coupling
                if may_pay and self.chosen() is None and metric.suits(step.problem):
                    metric.read_probe(step)

    def chosen(self) -> Metric | None:
        return next((metric for metric in self.candidates if metric.peak), None)

    def revised(self, step: Step, memory: SecantMemory) -> Metric:
        """The metric for the next step, once it has learnt from the last ones."""
        if (metric := self.chosen()) is None:
            return self.diagonal
        if not metric.suits(step.problem) or moving_indices(step.blocks) != self.probed:
            self.drop(step.problem)
            return self.diagonal
        with step.problem.exact_arithmetic():
            self.has_begun &= not metric.revise(step, memory)
        return metric

    def measure(self, step: Step, is_cautious: bool) -> Measured:
        """The last step, in the metric of the next. A change of metric starts `bound` anew."""
        if is_cautious and self.chosen():  # the safeguard's proof needs one metric
            self.drop(step.problem)
        if (metric := self.revised(step, SecantMemory())) is not self.diagonal:
            if not self.has_begun:
                metric.begin(metric.peak)
                self._change(metric.peak, has_begun=True)
            with step.problem.exact_arithmetic():
                measured = metric.measure(step, self.bound.value)
            if metric.still_pays(step, measured, self.bound.value) and not self.solver.is_starved:
                return measured
            self.drop(step.problem)
        return self.diagonal.measure(step, self.bound.value)

    def prox(self, step: Step, request: Request) -> Prox:
        if (metric := self._in_use()) is None:
            prox = self.diagonal.prox(step, request)
        else:
            with step.problem.exact_arithmetic():
                if frames := metric.frames(step):
                    prox = self.solve(step, request.tau, request.tolerance / _CARE, frames)
                else:
                    prox = metric.prox(step, request)
        self.is_accurate = prox.is_accurate
        return prox

    def solve(
        self, step: Step, tau: float, tolerance: float, frames: Frames, pairs: Pairs | None = None
    ) -> Prox:
        """The prox in the metric of these frames, as BFGS updates it with any `pairs`."""
        problem, unit = step.problem, math.sqrt(step.secant.step_norm_sq) or 1.0
        model = frames, Quadratic(problem, pairs), tau
        given = Subproblem(problem, step.blocks, *model, unit, has_lead=self.has_begun)
        return Prox(*self.solver.solve(given, tolerance))

    def diagonal_bound(self) -> float:
        return self.bound.value if (metric := self._in_use()) is None else metric.diagonal_bound

    def start(self) -> None:
        """Accelerated steps begin anew, after a restart or another iteration's step."""
        self.diagonal, self.has_begun, self.is_accurate = DiagonalMetric(), False, True

    def drop(self, problem: Problem) -> None:
        """Go on in the diagonal metric."""
        if self.has_begun:
            self._change(self.diagonal_bound(), has_begun=False)
        for metric in self.candidates:
            metric.release(problem)
        self.candidates, self.solver = [type(x)() for x in self.candidates], MetricProx()

    def forget(self, problem: Problem) -> None:
        self.drop(problem)
        self.probed, self.is_coupled = (), False

    def _in_use(self) -> Metric | None:
        return self.chosen() if self.has_begun else None

    def _change(self, curvature: float, *, has_begun: bool) -> None:
        self.bound.change_metric(curvature)
        self.start()
        self.has_begun = has_begun
