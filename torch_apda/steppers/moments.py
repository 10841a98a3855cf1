"""Proximal steps on an averaged gradient, in Adam's metric, for kinks and minibatches.

There the secant says nothing: `L_k` grows as the step shrinks. `step_length.py` sets the steps.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import torch

from torch_apda.backends.base import Averaging, Averagings, MomentSums
from torch_apda.model.variable import ANCHOR, MEAN_SQUARE, Variable
from torch_apda.problem.assembly import Needs
from torch_apda.problem.block import Block, launched_together, moving_parameters
from torch_apda.problem.problem import Problem
from torch_apda.steppers import step_length
from torch_apda.steppers.base import Event, Options, Status, Step, Stepper
from torch_apda.steppers.progress import Progress
from torch_apda.steppers.rates import nominal_rate
from torch_apda.steppers.step_length import Reading, StepLength
from torch_apda.storage.ranks import PartialSum
from torch_apda.utils.warning import warn

_MOMENTUM, _SQUARE_MEMORY = 0.9, 0.95  # Adam's betas, as large models use them
_FLOOR = 0.05  # of a tensor's mean square: rows that are seldom seen get no longer steps than this
_NO_FORCE_FLOOR = 1e12  # so a tiny step, which wakes the duals when denoising starts at the data
_SATURATED = 1e-5  # a tensor's `fading`, after some 200 steps with no gradient to speak of


@dataclass
class MomentSteps(Stepper):
    sweeps: ClassVar[int]  # for the prox, in each step
    sensitivity: ClassVar[float]  # see `step_length.update`
    tensors: dict[int, StepLength] = field(default_factory=dict)  # by parameter
    annealing: float = 1.0  # what `solve` has left of the steps
    has_warned: bool = False

    def partial_sums(
        self, problem: Problem, blocks: list[Block], progress: Progress, options: Options
    ) -> list[list[PartialSum]]:
        sums: dict[Variable, PartialSum] = {}
        with problem.exact_arithmetic():
            for updates, together in launched_together(blocks):
                averagings = self._averagings(together)
                sums.update(zip(averagings, updates.moment_sums(averagings), strict=True))
        return [[sums[x]] for x in moving_parameters(blocks)]

    def step(self, step: Step) -> None:
        members = list(self._read(step))
        if step.kept < 1:
            self.shorten(step.kept)
        self._update_lengths([(tensor, reading) for _, tensor, reading in members])
        for member, tensor, reading in members:
            self._prepare(member, tensor, reading)
        with step.problem.exact_arithmetic():
            for updates, together in launched_together(step.blocks):
                sigma = together[0].dual_step(1.0)
                updates.moment_step(self._averagings(together), sigma, self.sweeps)
        for _, tensor, _ in members:
            tensor.steps += 1
        step.progress.tau = max(tensor.length for _, tensor, _ in members) * self.annealing
        step.progress.sigma = 0.0

    def _prepare(self, member: Variable, tensor: StepLength, reading: Reading) -> None:
        """Set the floor and the length that this step will use."""
        square = reading.sums.squared_force / reading.entries
        tensor.mean_square += (square - tensor.mean_square) * _weight(_SQUARE_MEMORY, tensor.steps)
        least = torch.finfo(member.value.dtype).tiny ** 0.5
        tensor.last_length = max(tensor.length * tensor.fading * reading.rate, least)
        if tensor.fading < _SATURATED:
            self._warn(
                f"The gradient of {member.name}, of shape {tuple(member.space.shape)}, has "
                "vanished, though the others' have not. Its output may be saturated, or its units "
                "dead."
            )

    def _update_lengths(self, tensors: step_length.Tensors) -> None:
        step_length.update(tensors, self.sensitivity)

    def shorten(self, fraction: float) -> None:
        for tensor in self.tensors.values():
            tensor.length *= fraction

    def _restart_means(self) -> None:
        """They begin again, at the same lengths."""
        self.tensors = {
            index: StepLength(length=old.length, peak_rate=old.peak_rate)
            for index, old in self.tensors.items()
        }

    def status(self, problem: Problem, progress: Progress) -> Status:
        return Status(has_residuals=progress.age >= 2, annealing=self.annealing)

    def notify(self, event: Event, problem: Problem, progress: Progress) -> None:
        if event is Event.LOSS_CHANGED:
            self.tensors, self.annealing = {}, 1.0
        elif event is Event.BUFFERS_LOST:
            self._restart_means()
        elif event is Event.PLATEAU:
            self.annealing = max(self.annealing / 4, 1e-12)

    def _read(self, step: Step) -> Iterator[tuple[Variable, StepLength, Reading]]:
        variables = moving_parameters(step.blocks)
        width = len(MomentSums._fields)
        for variable, sums in zip(variables, step.sums, strict=True):
            rate, nominal = variable.rate * self.annealing, nominal_rate(variable.group)
            for k, member in enumerate(variable.members):
                found = MomentSums(*sums[k * width : (k + 1) * width])
                shape, group = member.space.shape, id(variable.group)
                entries, is_matrix = max(shape.numel(), 1), sum(n > 1 for n in shape) > 1
                reading = Reading(found, entries, rate, nominal, group, is_matrix)
                yield member, self.tensors.setdefault(member.index, StepLength()), reading

    def _averagings(self, blocks: list[Block]) -> Averagings:
        found: Averagings = {}
        for x in moving_parameters(blocks):
            least = torch.finfo(x.value.dtype).tiny
            tensors = [self.tensors.get(member.index) or StepLength() for member in x.members]
            found[x] = [_averaging(tensor, x.rate, least) for tensor in tensors]
        return found

    def _warn(self, symptom: str) -> None:
        if not self.has_warned:
            self.has_warned = True
            warn(
                f"{symptom} If the run has gone wrong, start again with lr=0.1 for that part, or "
                "with a warm-up.",
            )


@dataclass
class Minibatch(MomentSteps):
    """For noisy gradients. With a closure, it warns of a loss far above its start."""

    sweeps, sensitivity = 1, 1.0
    losses: int = 0
    mean_loss: float = 0.0
    first_loss: float = 0.0

    def needs(self, options: Options) -> Needs:
        return Needs(primal=(MEAN_SQUARE, ANCHOR), is_guarded=True, has_secant=False)

    def notify(self, event: Event, problem: Problem, progress: Progress) -> None:
        super().notify(event, problem, progress)
        if event is Event.LOSS_CHANGED:
            self.losses = 0

    def step(self, step: Step) -> None:
        super().step(step)
        if not math.isnan(step.loss):
            self.mean_loss += (step.loss - self.mean_loss) * _weight(_SQUARE_MEMORY, self.losses)
            self.losses += 1
            if self.losses <= 10:
                self.first_loss = self.mean_loss
            elif self.losses > 100 and self.mean_loss > 3 * self.first_loss > 0:
                self._warn(
                    f"The loss has risen from {self.first_loss:.3g} to {self.mean_loss:.3g}."
                )


def _averaging(tensor: StepLength, rate: float, least_floor: float) -> Averaging:
    floor = max(_FLOOR * tensor.mean_square, least_floor)
    return Averaging(
        length=tensor.last_length / rate,
        floor=floor if tensor.mean_square else _NO_FORCE_FLOOR,
        gradient_weight=_weight(_MOMENTUM, tensor.steps),
        square_weight=_weight(_SQUARE_MEMORY, tensor.steps),
        anchor_weight=tensor.anchor_weight(),
        recency=1 - _MOMENTUM,  # Nesterov's form: the newest gradient counts twice
    )


def _weight(memory: float, steps: int) -> float:
    """That of the newest value in an exponential mean with no bias towards its start."""
    return (1 - memory) / (1 - memory ** (steps + 1))
