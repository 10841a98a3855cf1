"""Adam's metric, with an averaged gradient and the penalties' prox, for kinks and minibatches.

There the secant says nothing: `L_k` grows as the step shrinks. So this metric has no `L`, and is no
candidate in `choice.py`. `step_sizes/step_length.py` gives each tensor the length of its step.
"""

from dataclasses import dataclass, field

import torch

from torch_apda.backends.base import Averaging, Averagings, MomentSums
from torch_apda.model import Variable
from torch_apda.problem import Block, Problem, launched_together, moving_parameters
from torch_apda.run import Step, nominal_rate
from torch_apda.step_sizes.step_length import StepLength, TensorReading, Tensors
from torch_apda.storage import PartialSum
from torch_apda.utils import is_matrix

_MOMENTUM, _SQUARE_MEMORY = 0.9, 0.95  # Adam's betas, as large models use them
_FLOOR = 0.05  # of a tensor's mean square: rows that are seldom seen get no longer steps than this
_IDLE_FLOOR = 1e12  # so a tiny step, which wakes the duals when denoising starts at the data
_SATURATED = 1e-5  # a tensor's `fading`, after some 200 steps with no gradient to speak of

CURE = "If the run has gone wrong, start again with lr=0.1 for that part, or with a warm-up."


@dataclass
class AdamMetric:
    tensors: dict[int, StepLength] = field(default_factory=dict)  # by parameter
    annealing: float = 1.0  # what `solve` has left of the steps

    def partial_sums(self, problem: Problem, blocks: list[Block]) -> list[list[PartialSum]]:
        sums: dict[Variable, PartialSum] = {}
        with problem.exact_arithmetic():
            for updates, together in launched_together(blocks):
                averagings = self._averagings(together)
                sums.update(zip(averagings, updates.moment_sums(averagings), strict=True))
        return [[sums[x]] for x in moving_parameters(blocks)]

    def measure(self, step: Step) -> Tensors:
        """Each moving tensor's length, and what the `partial_sums` say of it."""
        found, width = [], len(MomentSums._fields)
        for variable, sums in zip(moving_parameters(step.blocks), step.sums, strict=True):
            rate, nominal = variable.rate * self.annealing, nominal_rate(variable.group)
            for k, member in enumerate(variable.members):
                own = MomentSums(*sums[k * width : (k + 1) * width])
                shape, group = member.space.shape, id(variable.group)
                entries = max(shape.numel(), 1)
                reading = TensorReading(own, entries, rate, nominal, group, is_matrix(shape))
                found.append((self.tensors.setdefault(member.index, StepLength()), reading))
        if step.kept < 1:
            self.shorten(step.kept)
        return found

    def descend(self, step: Step, tensors: Tensors, sweeps: int) -> None:
        """Update the running means, and take the proximal step."""
        members = [member for x in moving_parameters(step.blocks) for member in x.members]
        for member, (tensor, reading) in zip(members, tensors, strict=True):
            square = reading.sums.direction_norm_sq / reading.entries
            weight = mean_weight(tensor.steps)
            tensor.mean_square += (square - tensor.mean_square) * weight
            least = torch.finfo(member.value.dtype).tiny ** 0.5
            tensor.last_length = max(tensor.length * tensor.fading * reading.rate, least)
            if tensor.fading < _SATURATED:
                step.progress.warn_once(
                    "gone wrong",
                    f"The gradient of {member.name}, of shape {tuple(member.space.shape)}, has "
                    "vanished, though the others' have not. Its output may be saturated, or its "
                    f"units dead. {CURE}",
                )
        with step.problem.exact_arithmetic():
            for updates, together in launched_together(step.blocks):
                updates.moment_step(self._averagings(together), together[0].dual_step(1.0), sweeps)
        for tensor, _ in tensors:
            tensor.steps += 1
        step.progress.tau = max(tensor.length for tensor, _ in tensors) * self.annealing
        step.progress.sigma = 0.0

    def shorten(self, fraction: float) -> None:
        for tensor in self.tensors.values():
            tensor.length *= fraction

    def restart_means(self) -> None:
        """They begin again, at the same lengths."""
        self.tensors = {
            index: StepLength(length=old.length, peak_rate=old.peak_rate)
            for index, old in self.tensors.items()
        }

    def _averagings(self, blocks: list[Block]) -> Averagings:
        found: Averagings = {}
        for x in moving_parameters(blocks):
            least = torch.finfo(x.value.dtype).tiny
            tensors = [self.tensors.get(member.index) or StepLength() for member in x.members]
            found[x] = [_averaging(tensor, x.rate, least) for tensor in tensors]
        return found


def _averaging(tensor: StepLength, rate: float, least_floor: float) -> Averaging:
    floor = max(_FLOOR * tensor.mean_square, least_floor)
    return Averaging(
        length=tensor.last_length / rate,
        floor=floor if tensor.mean_square else _IDLE_FLOOR,
        gradient_weight=mean_weight(tensor.steps, _MOMENTUM),
        square_weight=mean_weight(tensor.steps),
        anchor_weight=tensor.anchor_weight(),
        recency=1 - _MOMENTUM,  # Nesterov's form: the newest gradient counts twice
    )


def mean_weight(steps: int, memory: float = _SQUARE_MEMORY) -> float:
    """That of the newest value in an exponential mean with no bias towards its start."""
    return (1 - memory) / (1 - memory ** (steps + 1))
