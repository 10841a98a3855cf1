"""Steps for a full-batch loss with kinks."""

from dataclasses import dataclass, field

import torch

from torch_apda.model.variable import ANCHOR, MEAN_GRADIENT, MEAN_SQUARE
from torch_apda.problem.block import moving_parameters
from torch_apda.problem.problem import Problem
from torch_apda.steppers.base import Event, Step
from torch_apda.steppers.best_point import BestPoint
from torch_apda.steppers.moments import MomentSteps
from torch_apda.steppers.progress import Progress
from torch_apda.steppers.step_length import StepLength, Tensors
from torch_apda.utils.numbers import squared_norm

BUFFERS = MEAN_GRADIENT, MEAN_SQUARE, ANCHOR

_PATIENCE = 30  # steps well above the best point, after which the run goes back to it
_BACK_OFF = 0.5
_LEAP = 30.0  # a rise of this many times the first objective is taken back at once
_LONGEST_MOVE = 5.0  # in step lengths; no gradient is over 4.5 times its root mean square
# For an image that starts as noise. With 20 long steps, feature inversion ends 14% higher, and with
# 80 up to 20% lower; but then a phase retrieval, which only circles, is delayed.
_LEAST_LONG_STEPS, _MOST_LONG_STEPS = 40, 80
_CIRCLING = -0.5  # the mean cosine; it is near 0 while the run travels, and near -0.9 once it stays
_COOLING, _COOLED = 0.9, 0.05


@dataclass
class Rough(MomentSteps):
    sweeps = 4  # with no noise to hide it, the prox's error would show
    sensitivity = 7.0  # exact gradients flip at each step, and momentum cancels 6 / 7 of that
    best: BestPoint = field(default_factory=BestPoint)
    noise_images: tuple[int, ...] = ()  # the parameters that began as noise, and still explore

    def step(self, step: Step) -> None:
        if not self.tensors:
            self.noise_images = _noise_images(step)
        if self._was_moved_by_the_user(step):
            self.best.forget()
        rise = self.best.record(step)
        if self.noise_images:  # it is meant to rise for now
            self.best.steps_above = min(self.best.steps_above, 1)
        if self.best.steps_above > _PATIENCE or rise > _LEAP:
            self.shorten(1 / max(rise, 1 / _BACK_OFF))
            if rise > 1 / _BACK_OFF:  # as when an offset passed for the tensor's size
                self.noise_images = ()
                self._restart_means()
            self.best.go_back(step)
            if not self.best.is_trusted:  # the steps were shortened for no reason
                self.tensors = {}
        else:
            super().step(step)

    def has_trial(self) -> bool:
        return self.best.steps_above > 0

    def notify(self, event: Event, problem: Problem, progress: Progress) -> None:
        super().notify(event, problem, progress)
        if event is Event.PAUSED:
            self.best.show(problem)
        elif event is Event.RESUMED:
            self.best.resume(problem)

    def _was_moved_by_the_user(self, step: Step) -> bool:
        longest = max((tensor.last_length for tensor in self.tensors.values()), default=0.0)
        return step.secant.moved > (_LONGEST_MOVE * longest) ** 2 * step.problem.entries

    def _update_lengths(self, tensors: Tensors) -> None:
        """Noise has poor minima close by, and nothing to lose. So its first steps are its size."""
        images = [self.tensors[index] for index in self.noise_images]
        last_lengths = [tensor.length for tensor in images]
        super()._update_lengths(tensors)
        if any(tensor.length > tensor.first_size for tensor in images):
            self.noise_images = ()  # it has outgrown its noise, as a field that began at zero does
            return
        for tensor, last in zip(images, last_lengths, strict=True):
            tensor.length = tensor.first_size if _explores(tensor, last) else _COOLING * last
            if tensor.steps > _LEAST_LONG_STEPS and tensor.length <= _COOLED * tensor.first_size:
                self.noise_images = ()


def _explores(tensor: StepLength, last_length: float) -> bool:
    """Long steps go on while they lead somewhere. Once they have ended, they never come back."""
    travels = last_length == tensor.first_size and tensor.mean_cosine > _CIRCLING
    return tensor.steps <= (_MOST_LONG_STEPS if travels else _LEAST_LONG_STEPS)


def _noise_images(step: Step) -> tuple[int, ...]:
    """The images whose neighbouring entries correlate by less than a half."""
    found = []
    for variable in moving_parameters(step.blocks):
        if axes := step.problem.spatial_axes(variable):
            x = variable.layout.gathered(variable.value)
            x = x - x.mean(axes, keepdim=True)
            sums = torch.stack([squared_norm(x.diff(dim=axes[-1])), squared_norm(x)])
            differences, variance = step.problem.total([sums])
            found += [variable.index] * (differences > variance)
    return tuple(found)
