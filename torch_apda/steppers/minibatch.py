"""Steps for noisy gradients. With a closure, they warn of a loss far above its start."""

import math
from dataclasses import dataclass

from torch_apda.metrics.adam import CURE, AdamMetric, mean_weight
from torch_apda.model import ANCHOR, MEAN_SQUARE
from torch_apda.problem import Needs, Problem
from torch_apda.run import Options, Progress, Step
from torch_apda.step_sizes import step_length
from torch_apda.steppers.moments import MomentStepper


@dataclass
class Minibatch(MomentStepper):
    losses: int = 0
    mean_loss: float = 0.0
    first_loss: float = 0.0

    def needs(self, options: Options) -> Needs:
        return Needs(primal=(MEAN_SQUARE, ANCHOR), is_guarded=True, has_secant=False)

    def restart(self, problem: Problem, progress: Progress) -> None:
        self.metric, self.losses = AdamMetric(), 0

    def lose_buffers(self, problem: Problem, progress: Progress) -> None:
        self.metric.restart_means()

    def step(self, step: Step) -> None:
        tensors = self.metric.measure(step)
        step_length.update(tensors, sensitivity=1.0)
        self.metric.descend(step, tensors, sweeps=1)
        if not math.isnan(step.loss):
            self.mean_loss += (step.loss - self.mean_loss) * mean_weight(self.losses)
            self.losses += 1
            if self.losses <= 10:
                self.first_loss = self.mean_loss
            elif self.losses > 100 and self.mean_loss > 3 * self.first_loss > 0:
                rise = f"The loss has risen from {self.first_loss:.3g} to {self.mean_loss:.3g}."
                step.progress.warn_once("gone wrong", f"{rise} {CURE}")
