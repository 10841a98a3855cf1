"""Adam's metric, with an averaged gradient and the penalties' prox, for kinks and minibatches.

There the secant says nothing: `L_k` grows as the step shrinks. So this metric has no `L`, and is no
candidate in `_curvature/choice.py`. Each tensor's step has the length from `step_length.py`.
"""

from dataclasses import dataclass, field

import torch

from torch_apda._kernels.base import Averaging, Averagings, MomentSums
from torch_apda._methods.adam import length_limits, step_length
from torch_apda._methods.adam.options import nominal_rate
from torch_apda._methods.adam.step_length import StepLength, TensorReading
from torch_apda._methods.base import Status, Stepper
from torch_apda._problem import (
    Block,
    Options,
    Problem,
    Progress,
    Role,
    Step,
    group_name,
    moving_parameters,
)
from torch_apda._problem.block import Blocks
from torch_apda._variables import Quantities, Variable

_MOMENTUM, _SQUARE_MEMORY = 0.9, 0.95  # Adam's betas, as large models use them
_FLOOR = 0.05  # of a tensor's mean square: rows that are seldom seen get no longer steps than this
_IDLE_FLOOR = 1e12  # so a tiny step, which wakes the duals when denoising starts at the data

Readings = dict[Variable, tuple[StepLength, TensorReading]]  # by member

_SATURATED = 1e-4  # the `fading` of a gradient that has not merely become small


@dataclass
class AdamMetric:
    tensors: dict[int, StepLength] = field(default_factory=dict)  # by parameter
    annealing: float = 1.0  # what `solve` has left of the steps

    def partial_sums(self, blocks: Blocks) -> Quantities:
        found = [b.updates.moment_sums(self._averagings(b)) for b in blocks if _own([b])]
        return [[sums] for each in found for sums in each]

    def adapt(self, step: Step, *, is_exact: bool) -> Readings:
        """Set each moving tensor's length, from what the `partial_sums` say of it."""
        readings = self._readings(step)
        if step.kept < 1:
            self.shorten(step.kept)
        if tensors := list(readings.values()):
            step_length.observe(tensors, is_exact=is_exact)
            medians = length_limits.median_layers(tensors)
            length_limits.start(tensors, medians)
            step_length.adapt(tensors, is_exact=is_exact)
            length_limits.limit(tensors, medians)
        return readings

    def _readings(self, step: Step) -> Readings:
        found, width, roles = {}, len(MomentSums._fields), step.problem.roles
        for variable, sums in zip(_own(step.blocks), step.sums, strict=False):
            rates = variable.rate * self.annealing, nominal_rate(variable.group)
            for k, member in enumerate(variable.members):
                if (tensor := self.tensors.get(member.index)) is None:
                    tensor = self.tensors[member.index] = StepLength()
                own = MomentSums(*sums[k * width : (k + 1) * width])
                shape, role = member.space.shape, roles.get(member) or Role()
                found[member] = (
                    tensor,
                    TensorReading(own, max(shape.numel(), 1), shape, *rates, *role),
                )
        return found

    def descend(self, step: Step, readings: Readings, sweeps: int) -> None:
        """Update the running means, and take the proximal step."""
        for variable in _own(step.blocks):
            least = torch.finfo(variable.value.dtype).tiny ** 0.5
            for tensor, reading in map(readings.__getitem__, variable.members):
                take_in_square(tensor, reading.sums.direction_norm_sq / reading.entries)
                tensor.last_length = max(tensor.length * tensor.fading * reading.rate, least)
        for block in step.blocks:
            if averagings := self._averagings(block):
                block.updates.moment_step(averagings, block.dual_step(1.0), sweeps)
        for tensor, _ in readings.values():
            tensor.steps += 1
        longest = max((tensor.length for tensor, _ in readings.values()), default=1.0)
        step.progress.tau = longest * self.annealing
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

    def _averagings(self, block: Block) -> Averagings:
        found: Averagings = {}
        for x in _own([block]):
            tensors = [self.tensors.get(member.index) or StepLength() for member in x.members]
            least = torch.finfo(x.value.dtype).tiny
            found[x] = [_averaging(tensor, x.rate, least) for tensor in tensors]
        return found


def _own(blocks: Blocks) -> list[Variable]:
    """The moving parameters, but for those with `adam=True`."""
    return [x for x in moving_parameters(blocks) if not x.is_adams]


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


def take_in_square(tensor: StepLength, square: float, memory: float = _SQUARE_MEMORY) -> None:
    """Update its running mean square over all the entries, before the step is counted."""
    tensor.mean_square += (square - tensor.mean_square) * mean_weight(tensor.steps, memory)


def mean_weight(steps: int, memory: float = _SQUARE_MEMORY) -> float:
    """That of the newest value in an exponential mean with no bias towards its start."""
    return (1 - memory) / (1 - memory ** (steps + 1))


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
        self, problem: Problem, blocks: Blocks, progress: Progress, options: Options
    ) -> Quantities:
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
