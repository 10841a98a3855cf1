"""What the iterations in Adam's metric have in common."""

from dataclasses import dataclass, field

from torch_apda.metrics.adam import AdamMetric
from torch_apda.problem import Block, Problem
from torch_apda.run import Options, Progress
from torch_apda.steppers.base import Status, Stepper
from torch_apda.storage import PartialSum


@dataclass
class MomentStepper(Stepper):
    metric: AdamMetric = field(default_factory=AdamMetric)

    def partial_sums(
        self, problem: Problem, blocks: list[Block], progress: Progress, options: Options
    ) -> list[list[PartialSum]]:
        return self.metric.partial_sums(problem, blocks)

    def status(self, progress: Progress) -> Status:
        return super().status(progress)._replace(annealing=self.metric.annealing)

    def anneal(self) -> None:
        self.metric.annealing = max(self.metric.annealing / 4, 1e-12)
