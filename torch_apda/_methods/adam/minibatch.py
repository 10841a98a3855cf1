"""Steps for noisy gradients. With a closure, they warn of a loss far above its start."""

import math
from dataclasses import dataclass

from torch_apda._methods.adam import steps as adam_steps
from torch_apda._methods.adam.metric import (
    AdamMetric,
    MomentStepper,
    Readings,
    mean_weight,
    warn_of_wreck,
)
from torch_apda._problem import Needs, Options, Problem, Progress, Step, group_name
from torch_apda._problem.block import Blocks
from torch_apda._variables import ANCHOR, MEAN_SQUARE, Quantities

_FIRST_LOSSES, _LEAST_LOSSES, _RISE = 10, 40, 3.0  # a warning needs that rise over the first


@dataclass
class Minibatch(MomentStepper):
    losses: int = 0
    mean_loss: float = 0.0
    first_loss: float = 0.0

    def needs(self, options: Options) -> Needs:
        return Needs(primal=(MEAN_SQUARE, ANCHOR), is_guarded=True, has_secant=False)

    def restart(self, problem: Problem, progress: Progress) -> None:
        """Adam's moments stay, so their counts must."""
        kept = {x.index for x in problem.variables if x.is_adams}
        tensors = {index: x for index, x in self.metric.tensors.items() if index in kept}
        self.metric, self.losses = AdamMetric(tensors), 0

    def renumber(self, origins: dict[int, int]) -> None:
        old = self.metric.tensors
        self.metric.tensors = {new: old[last] for new, last in origins.items() if last in old}

    def partial_sums(
        self, problem: Problem, blocks: Blocks, progress: Progress, options: Options
    ) -> Quantities:
        return [*self.metric.partial_sums(blocks), adam_steps.gradient_sums(problem, blocks)]

    def step(self, step: Step) -> None:
        readings = self.metric.adapt(step, is_exact=False)
        self.descend(step, readings, sweeps=1)
        adam_steps.step(step.blocks, step.sums[-1], self.metric.tensors, self.metric.annealing)
        if readings and not math.isnan(step.loss):
            self._watch_loss(step, readings)

    def _watch_loss(self, step: Step, readings: Readings) -> None:
        self.mean_loss += (step.loss - self.mean_loss) * mean_weight(self.losses)
        self.losses += 1
        if self.losses <= _FIRST_LOSSES:
            self.first_loss = self.mean_loss
        elif self.losses > _LEAST_LOSSES and self.mean_loss > _RISE * self.first_loss > 0:
            decreases = {x: tensor.decrease(read.rate) for x, (tensor, read) in readings.items()}
            if decreases[leader := max(decreases, key=decreases.__getitem__)]:
                rise = f"The loss has risen from {self.first_loss:.3g} to {self.mean_loss:.3g}."
                group = group_name(step.problem.groups, leader.group)
                warn_of_wreck(step, rise, f"{group}, whose steps change it most")
