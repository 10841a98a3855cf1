"""Steps for a full-batch loss with kinks. Given its value, they go back when it has risen."""

import math
from dataclasses import dataclass

import torch

from torch_apda.model.variable import ANCHOR, MEAN_GRADIENT, MEAN_SQUARE, Variable
from torch_apda.problem.readouts import penalty_sums
from torch_apda.steppers.base import Step
from torch_apda.steppers.moments import MomentSteps
from torch_apda.storage.buffers import Buffer
from torch_apda.utils.numbers import squared_norm

BEST = Buffer("best")
BUFFERS = MEAN_GRADIENT, MEAN_SQUARE, ANCHOR

_RISE = 0.04  # of the least objective, or of its fall so far if that is less
_BACK_OFF = 0.7
_LONG_STEPS, _COOLING, _COOLED = 40, 0.9, 0.05  # for an image that starts as noise


@dataclass
class Rough(MomentSteps):
    # Exact gradients circle from step to step, and momentum cancels all but a seventh of that.
    sweeps, sensitivity = 4, 7.0
    first: float = math.nan  # objective
    least: float = math.inf
    noise_images: tuple[int, ...] = ()  # the parameters that began as noise, and still explore

    def step(self, step: Step) -> None:
        if not self.tensors:
            self.noise_images = _noise_images(step)
        objective = _objective(step)
        if math.isnan(objective):
            self.least = math.inf
            return super().step(step)
        if math.isnan(self.first) or not step.progress.age:
            self.first, self.least = objective, math.inf
        step.problem.allocate(BEST)
        with step.problem.exact_arithmetic():
            if objective < self.least:
                self.least = objective
                for variable in _parameters(step):
                    variable.buffers[BEST.key].copy_(variable.value)
            elif objective > self.least + _RISE * min(
                abs(self.least), abs(self.first - self.least)
            ):
                return self._go_back(step)
        super().step(step)

    def _limit_lengths(self, step: Step) -> None:
        """Noise has poor minima close by, and nothing to lose. So its first steps are its size."""
        for index in self.noise_images:
            tensor = self.tensors[index]
            fraction = _COOLING ** max(tensor.steps - _LONG_STEPS, 0)
            tensor.length = fraction * tensor.first_size
            if fraction < _COOLED:
                self.noise_images = ()

    def _go_back(self, step: Step) -> None:
        """The next step measures the objective there afresh, in case the loss has changed."""
        self.shorten(_BACK_OFF)
        self.least, self.noise_images = math.inf, ()
        for variable in _parameters(step):
            variable.move_to(variable.buffers[BEST.key])
            variable.mean_gradient.zero_()


def _parameters(step: Step) -> list[Variable]:
    return [x for block in step.blocks for x in block.variables if x.rate and not x.is_field]


def _noise_images(step: Step) -> tuple[int, ...]:
    """The images whose neighbouring entries correlate by less than a half."""
    found = []
    for variable in _parameters(step):
        if axes := step.problem.spatial_axes(variable):
            x = variable.layout.gathered(variable.value)
            x = x - x.mean(axes, keepdim=True)
            sums = torch.stack([squared_norm(x.diff(dim=axes[-1])), squared_norm(x)])
            differences, variance = step.problem.total([sums])
            found += [variable.index] * (differences > variance)
    return tuple(found)


def _objective(step: Step) -> float:
    """NaN with no closure, with a penalty that has no value, or with a set that is yet to hold."""
    if math.isnan(step.loss) or any(dual.regularizer._is_set() for dual in step.problem.duals):
        return math.nan
    try:
        with step.problem.exact_arithmetic():
            return step.loss + step.problem.total(penalty_sums(step.problem, step.blocks))[0]
    except NotImplementedError:
        return math.nan
