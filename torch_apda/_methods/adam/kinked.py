"""Steps for a full-batch loss with kinks.

They must be free to rise for a while. So with a closure the run goes on from a *trial* point, which
waits in a buffer between steps, while the parameters hold the best point so far.

An image that starts as noise has poor minima close by, so its first steps are its own size.
"""

import math
from dataclasses import dataclass, field

import torch

from torch_apda._methods.adam.metric import MomentStepper
from torch_apda._methods.adam.step_length import StepLength
from torch_apda._problem import (
    BestPoint,
    Problem,
    SavedPoint,
    Step,
    moving_indices,
    moving_parameters,
)
from torch_apda._utils import Indices, squared_norm
from torch_apda._variables import ANCHOR, MEAN_GRADIENT, MEAN_SQUARE, Primal

_BEST = SavedPoint("best")
_MEANS = MEAN_GRADIENT, MEAN_SQUARE, ANCHOR
BUFFERS = _BEST.buffer, *_MEANS

_SWEEPS = 4  # with no noise to hide it, the prox's error would show
_RISE = 0.04  # of the least objective; a point above that is only a trial
_PATIENCE = 30  # trials in a row, after which the run goes back to the best point
_LEAP = 30.0  # a rise of this many times the first objective is taken back at once
_MOST_RETURNS = 3  # to one best point; then the closure's value is no objective, or keeps changing
_LATE = 0.05  # of the usual first lengths
_LONGEST_MOVE = 5.0  # in step lengths; no gradient is over 4.5 times its root mean square

# With 20 long steps, feature inversion ends 14% higher, and with
# 80 up to 20% lower; but then a phase retrieval, which only circles, is delayed.
_LEAST_LONG_STEPS, _MOST_LONG_STEPS = 40, 80
_CIRCLING = -0.5  # the mean cosine; it is near 0 while the run travels, and near -0.9 once it stays
_COOLING, _COOLED = 0.9, 0.05


@dataclass
class Kinked(MomentStepper):
    best: BestPoint = field(default_factory=lambda: BestPoint(_BEST))
    first_fraction: float = 1.0  # of the usual lengths, for its next step
    trials: int = 0  # in a row
    returns: int = 0  # to the present best point
    noise_images: Indices = ()  # the parameters that began as noise, and still explore

    def note_start(self, step: Step) -> None:
        self.noise_images = noise_images(step)

    def forget_start(self) -> None:
        self.noise_images = ()

    def take_over(self, problem: Problem, *, is_late: bool) -> None:
        """If it has had a turn before, its steps are as long as they were then.

        If it `is_late`, other steps have come near a minimiser, which long ones would leave.
        """
        self.first_fraction = _LATE if is_late and not self.metric.tensors else 1.0
        for buffer in _MEANS:
            problem.allocate(buffer)
        self.metric.restart_means()
        self._forget_best()

    def ignore_objective(self) -> None:
        self.returns = _MOST_RETURNS

    def step(self, step: Step) -> None:
        rise = self._compare_with_best(step)
        if self.trials > _PATIENCE or rise > _LEAP:
            return self._go_back(step, rise)
        last_lengths = {index: tensor.length for index, tensor in self.metric.tensors.items()}
        readings = self.metric.adapt(step, is_exact=True)
        self.metric.shorten(self.first_fraction)
        self.first_fraction = 1.0
        images = [self.metric.tensors[index] for index in self.noise_images]
        lasts = [last_lengths.get(index, 0.0) for index in self.noise_images]
        if images and not explore(images, lasts):
            self.noise_images = ()
            step.progress.stall()  # its turn was for that alone
        self.descend(step, readings, _SWEEPS)
        length = max(tensor.last_length for tensor, _ in readings.values())
        step.progress.longest_move = _LONGEST_MOVE * length * math.sqrt(step.problem.entries)

    def answer(self, problem: Problem) -> Primal:
        variables = self.best.variables(problem) if self.trials else ()
        return {x: self.best.point.of(x) for x in variables}

    def _forget_best(self) -> None:
        self.best.least, self.trials = math.inf, 0

    def _compare_with_best(self, step: Step) -> float:
        """Return the objective's rise above the least, over the first objective."""
        objective = step.objective() if self.returns < _MOST_RETURNS else math.nan
        best, indices = self.best, moving_indices(step.blocks)
        compares = step.progress.age and indices == best.indices and not math.isnan(objective)
        if not compares or step.is_users_move:
            self._forget_best()
        has_risen = objective > best.least + _RISE * abs(best.least)
        self.trials = self.trials + 1 if has_risen else 0
        if self.noise_images:  # it is meant to rise for now
            self.trials = min(self.trials, 1)
        if objective < best.least < math.inf:  # a new best point, not the old one measured again
            self.returns = 0
        best.indices, start = indices, step.progress.start_objective
        best.offer(objective, step.problem)
        return (objective - best.least) / start if has_risen and start else 0.0

    def _go_back(self, step: Step, rise: float) -> None:
        """The next step measures the objective there afresh, in case the loss has changed."""
        self.metric.shorten(1 / max(rise, 2))
        if rise > 2:  # as when an offset passed for the tensor's size
            self.noise_images = ()
            self.metric.restart_means()
        for variable in moving_parameters(step.blocks):
            variable.move_to(variable.project(self.best.point.of(variable)))
            variable.mean_gradient.zero_()
            variable.buffers[ANCHOR.key].copy_(variable.value)  # the way since then is given up
        self.returns += 1
        self._forget_best()
        if self.returns == _MOST_RETURNS:  # the steps were shortened for no reason
            self.metric.tensors = {}
            step.progress.warn_once(
                "closure's value",
                "The closure's value keeps rising while the gradients descend, so it is ignored "
                "from now on. Return the loss that you call backward() on, and call restart() "
                "when that loss changes.",
            )


def explore(images: list[StepLength], last_lengths: list[float]) -> bool:
    """Overrule the lengths that these tensors have just been given. Return whether to go on."""
    if any(tensor.length > tensor.first_size for tensor in images):
        return False  # it has outgrown its noise, as a field that began at zero does
    for tensor, last in zip(images, last_lengths, strict=True):
        tensor.length = tensor.first_size if _explores(tensor, last) else _COOLING * last
    return not any(
        x.steps > _LEAST_LONG_STEPS and x.length <= _COOLED * x.first_size for x in images
    )


def _explores(tensor: StepLength, last_length: float) -> bool:
    """Long steps go on while they lead somewhere. Once they have ended, they never come back."""
    travels = last_length == tensor.first_size and tensor.mean_cosine > _CIRCLING
    return tensor.steps <= (_MOST_LONG_STEPS if travels else _LEAST_LONG_STEPS)


def noise_images(step: Step) -> Indices:
    """The images whose neighbouring entries correlate by less than a half."""
    found = []
    for variable in moving_parameters(step.blocks):
        if axes := step.problem.spatial_axes(variable):
            x = variable.layout.gathered(variable.value)
            x = x - x.mean(axes, keepdim=True)
            sums = torch.stack([squared_norm(x.diff(dim=axes[-1])), squared_norm(x)])
            differences, variance = step.problem.total([sums])
            if differences > variance:
                found.append(variable.index)
    return tuple(found)
