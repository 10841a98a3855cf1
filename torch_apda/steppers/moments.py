"""What the iterations in Adam's metric have in common."""

from dataclasses import dataclass, field

from torch_apda.metrics.adam import AdamMetric, Readings
from torch_apda.problem import Block, Problem, group_name
from torch_apda.run import Options, Progress, Step
from torch_apda.steppers.base import Status, Stepper
from torch_apda.storage import PartialSum

_SATURATED = 1e-4  # the `fading` of a gradient that has not merely become small


def warn_of_wreck(step: Step, symptom: str, culprit: str) -> None:
    step.progress.warn_once(
        "gone wrong",
        f"{symptom} If the run has gone wrong, start again with lr=0.1 for {culprit}, or with a "
        "warm-up. If you have a rate that suits Adam, pass it with adam=True.",
    )


@dataclass
class MomentStepper(Stepper):
    metric: AdamMetric = field(default_factory=AdamMetric)

    def partial_sums(
        self, problem: Problem, blocks: list[Block], progress: Progress, options: Options
    ) -> list[list[PartialSum]]:
        return self.metric.partial_sums(blocks)

    def descend(self, step: Step, readings: Readings, sweeps: int) -> None:
        gone = [x for x, (tensor, _) in readings.items() if tensor.has_vanished()]
        for x in gone:
            may_be_exact = x.proximals or x.space.shape.numel() == 1  # as at a zero of L1
            tensor, reading = readings[x]
            may_be_idle = reading.network and not reading.is_layer  # as a bias before a norm is
            if (
                tensor.fading < _SATURATED
                and len(gone) < len(readings)
                and not (may_be_exact or may_be_idle)
            ):
                symptom = (
                    f"The gradient of {x.name}, of shape {tuple(x.space.shape)}, has vanished, "
                    "though the others' have not. Its output may be saturated, or its units dead."
                )
                warn_of_wreck(step, symptom, group_name(step.problem.groups, x.group))
        self.metric.descend(step, readings, sweeps)

    def status(self, progress: Progress) -> Status:
        return super().status(progress)._replace(annealing=self.metric.annealing)

    def anneal(self) -> None:
        self.metric.annealing = max(self.metric.annealing / 4, 1e-12)
