"""Which metric the accelerated steps are in: the diagonal one, unless another pays.

The candidates read one probe. The first that finds itself worth using is used, for as long as it
suits the problem and pays. None is tried again until the loss changes.
"""

from dataclasses import dataclass, field

from torch_apda.metrics.base import Measured, Metric, Prox, Request
from torch_apda.metrics.diagonal import DiagonalMetric
from torch_apda.metrics.spectral import SpectralMetric
from torch_apda.problem import Problem
from torch_apda.run import Step
from torch_apda.step_sizes.bound import StepBound
from torch_apda.storage import Buffer

CANDIDATES: list[type[Metric]] = [SpectralMetric]


@dataclass
class MetricChoice:
    diagonal: DiagonalMetric = field(default_factory=DiagonalMetric)
    candidates: list[Metric] = field(default_factory=lambda: [kind() for kind in CANDIDATES])
    has_probed: bool = False
    has_begun: bool = False  # whether steps are in the chosen candidate yet
    is_accurate: bool = True  # whether the last prox was

    def buffers(self) -> list[Buffer]:
        return [buffer for metric in self.candidates for buffer in metric.buffers]

    def wants_probe(self, problem: Problem) -> bool:
        return not self.has_probed and any(metric.suits(problem) for metric in self.candidates)

    def read_probe(self, step: Step) -> None:
        if self.wants_probe(step.problem) and step.secant.step_norm_sq and step.is_resolved():
            self.has_probed = True
            for metric in self.candidates:
                if self._chosen() is None and metric.suits(step.problem):
                    metric.read_probe(step)

    def measure(self, step: Step, bound: StepBound, is_cautious: bool) -> Measured:
        """The last step, in the metric of the next. A change of metric starts `bound` anew."""
        problem, metric = step.problem, self._chosen()
        if metric is not None:
            if not is_cautious and metric.suits(problem):  # the safeguard's proof needs one metric
                if not self.has_begun:
                    metric.begin(bound.value if problem.has_metric() else metric.peak)
                    self._change(bound, metric.peak, has_begun=True)
                with problem.exact_arithmetic():
                    measured = metric.measure(step, bound.value)
                if metric.still_pays(step, measured, bound.value):
                    return measured
            self._drop(problem, bound)
        return self.diagonal.measure(step, bound.value)

    def prox(self, step: Step, request: Request) -> Prox:
        if (metric := self._in_use()) is None:
            prox = self.diagonal.prox(step, request)
        else:
            with step.problem.exact_arithmetic():
                prox = metric.prox(step, request)
        self.is_accurate = prox.is_accurate
        return prox

    def diagonal_bound(self, bound: StepBound) -> float:
        return bound.value if (metric := self._in_use()) is None else metric.diagonal_bound

    def start(self) -> None:
        """The first steps after a restart are in the diagonal metric."""
        self.diagonal, self.has_begun, self.is_accurate = DiagonalMetric(), False, True

    def forget(self, problem: Problem, bound: StepBound) -> None:
        self._drop(problem, bound)
        self.has_probed = False

    def _chosen(self) -> Metric | None:
        return next((metric for metric in self.candidates if metric.peak), None)

    def _in_use(self) -> Metric | None:
        return self._chosen() if self.has_begun else None

    def _drop(self, problem: Problem, bound: StepBound) -> None:
        if self.has_begun:
            self._change(bound, self.diagonal_bound(bound), has_begun=False)
        for metric in self.candidates:
            metric.release(problem)
        self.candidates = [type(metric)() for metric in self.candidates]

    def _change(self, bound: StepBound, curvature: float, *, has_begun: bool) -> None:
        bound.change_metric(curvature)
        self.start()
        self.has_begun = has_begun
