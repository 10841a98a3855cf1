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

_RISE = 0.04  # of the least objective
_BACK_OFF = 0.7
_LONGEST_MOVE = 5.0  # in step lengths: a gradient can be 1 / sqrt(1 - beta_2) times its mean
# For an image that starts as noise. With half as many long steps it ends a seventh higher.
_LONG_STEPS, _COOLING, _COOLED = 40, 0.9, 0.05


@dataclass
class Rough(MomentSteps):
    # Exact gradients circle from step to step, and momentum cancels all but a seventh of that.
    sweeps, sensitivity = 4, 7.0
    is_noisy: bool = False  # if so, its values say nothing
    least: float = math.inf  # objective, at the point in `BEST`
    noise_images: tuple[int, ...] = ()  # the parameters that began as noise, and still explore

    def step(self, step: Step) -> None:
        if not self.tensors:
            self.noise_images = _noise_images(step)
        objective = math.nan if self.is_noisy else _objective(step)
        if math.isnan(objective) or not step.progress.age or self._was_moved_by_the_user(step):
            self.least = math.inf
        if objective > self.least + _RISE * abs(self.least):
            return self._go_back(step)
        if objective < self.least:
            self.least = objective
            step.problem.allocate(BEST)
            for variable in _parameters(step):
                variable.buffers[BEST.key].copy_(variable.value)
        super().step(step)

    def _was_moved_by_the_user(self, step: Step) -> bool:
        longest = max((tensor.last_length for tensor in self.tensors.values()), default=0.0)
        return step.secant.moved > (_LONGEST_MOVE * longest) ** 2 * step.problem.entries

    def _overrule_lengths(self) -> None:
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
        for variable in (variable for variable in _parameters(step) if variable.rate):
            variable.move_to(variable.buffers[BEST.key])
            variable.mean_gradient.zero_()


def _parameters(step: Step) -> list[Variable]:
    return [x for block in step.blocks for x in block.variables if not x.is_field]


def _noise_images(step: Step) -> tuple[int, ...]:
    """The images whose neighbouring entries correlate by less than a half."""
    found = []
    for variable in _parameters(step):
        if variable.rate and (axes := step.problem.spatial_axes(variable)):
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
