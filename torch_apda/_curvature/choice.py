"""Which metric the steps are in: the diagonal one, unless another pays.

The candidates read one probe. The first that finds itself worth using is used, for as long as it
suits the problem. None is tried again until the loss changes.
"""

import math
from dataclasses import dataclass, field

from torch_apda._curvature.base import Metric
from torch_apda._curvature.spectral import SpectralMetric
from torch_apda._problem import Problem, Step, moving_indices
from torch_apda._utils import Indices
from torch_apda._variables import Buffer

CANDIDATES: list[type[Metric]] = [SpectralMetric]

_BY_ROUNDING = 0.01  # the most `coupling` that an entrywise loss shows


@dataclass
class MetricChoice:
    candidates: list[Metric] = field(default_factory=lambda: [kind() for kind in CANDIDATES])
    probed: Indices = ()  # the parameters that the probe displaced; none before it
    coupling: float = 0.0  # the share of their entries that it showed to respond to the others
    spread: float = 1.0  # the chosen one's
    changes: int = 0  # of the choice

    def buffers(self) -> list[Buffer]:
        return [buffer for metric in self.candidates for buffer in metric.buffers]

    def read_probe(self, step: Step, coupling: float) -> None:
        if step.secant.step_norm_sq and step.is_resolved():
            self.probed, self.coupling = moving_indices(step.blocks), coupling
            for metric in self.candidates:
                may_pay = self.is_coupled() or not metric.needs_coupling
                if may_pay and self.chosen() is None and metric.suits(step.problem):
                    metric.read_probe(step)
                    self.spread = max(self.spread, metric.spread())
                    self.changes += bool(metric.peak)

    def note_kinks(self) -> None:
        """Their response is so strong that it hides all but a trace of any coupling."""
        self.coupling = 1.0 if self.coupling or not self.probed else 0.0
        self.spread = math.inf  # only quasi-Newton steps can cross them
        for metric in self.candidates:
            metric.note_kinks()

    def is_coupled(self) -> bool:
        return self.coupling > _BY_ROUNDING

    def chosen(self) -> Metric | None:
        return next((metric for metric in self.candidates if metric.peak), None)

    def suited(self, step: Step) -> Metric | None:
        """The `chosen` one. It is dropped if the problem has changed too much."""
        metric = self.chosen()
        if metric and not (
            metric.suits(step.problem) and moving_indices(step.blocks) == self.probed
        ):
            self.drop(step.problem)
        return self.chosen()

    def drop(self, problem: Problem) -> None:
        """Go on in the diagonal metric."""
        problem.release(*self.buffers())
        problem.derived.clear()  # the place for what a metric derives from its buffers
        self.changes += self.chosen() is not None
        self.candidates = [type(metric)() for metric in self.candidates]

    def forget(self, problem: Problem) -> None:
        self.drop(problem)
        self.probed = ()
        self.coupling, self.spread = 0.0, 1.0
