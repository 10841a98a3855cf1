"""Steps from the distance travelled, for losses whose secant says nothing: kinks and minibatches.

It is a proximal step on an averaged gradient, in Adam's metric. Each tensor's step length is
Prodigy's estimate of its distance to a minimiser (Mishchenko and Defazio, 2023). All is heuristic.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from torch_apda.model.variable import Variable
from torch_apda.problem.assembly import Needs
from torch_apda.problem.block import Block, largest_rate
from torch_apda.problem.problem import Problem
from torch_apda.problem.readouts import penalty_sums
from torch_apda.steppers.annealing import (
    Annealing,
    NoiseAnnealing,
    Observation,
    OscillationAnnealing,
)
from torch_apda.steppers.base import Event, Options, Status, Step, Stepper
from torch_apda.steppers.progress import Progress
from torch_apda.storage.buffers import Buffer
from torch_apda.storage.ranks import PartialSum
from torch_apda.utils.numbers import as_real, squared_modulus

BUFFERS = (
    Buffer("mean_gradient"),
    Buffer("mean_square", is_real=True),
    Buffer("origin"),
    Buffer("correlation"),
)

_MOMENTUM, _WEIGHTS_MOMENTUM = 0.9, 0.94
_FIRST_SHARE = 1e-3  # of a tensor's size, for its first step
_SWEEPS = 4
_HOTTEST = 0.15  # of an image's size, for a heated step
_NEGLIGIBLE_WORK = 1e-4  # of the leading tensor's


@dataclass
class Estimate:
    """One tensor's scalars. Its moments count each step in proportion to that step's `distance`."""

    steps: int = 0
    distance: float = 0.0  # for each entry
    growth: float = 1.0  # of the distance, in the last step
    numerator: float = 0.0
    mean_square: float = 0.0
    work: float = 0.0  # about how much one step changes the loss


@dataclass
class DistanceSteps(Stepper):
    memory: ClassVar[float]  # of the mean squares
    floor: ClassVar[float]  # of a tensor's mean square; smaller gradients get no longer steps
    estimates: dict[int, Estimate] = field(default_factory=dict)  # by parameter
    schedule: Annealing = field(default_factory=Annealing)

    def _boost(self, steps: int) -> float:
        """A factor on the step, for the young averages' bias towards zero."""
        raise NotImplementedError

    def _momentum(self, problem: Problem, own: Variable) -> float:
        return _MOMENTUM

    def needs(self, options: Options) -> Needs:
        return Needs(BUFFERS, may_shorten=True)

    def step(self, step: Step) -> None:
        if step.kept < 1:
            self.schedule.share = min(self.schedule.share, 1.0) * step.kept
        with step.problem.exact_arithmetic():
            imbalances: dict[Variable, Tensor] = {}
            for block in step.blocks:
                imbalances |= {own: x for own, x in block.imbalances().items() if not own.is_field}
            moving = [own for own in imbalances if own.rate]
            for own in moving:
                self._start(own, imbalances[own])
            due = self.schedule.window_ends()
            penalty, slopes, *sums = step.problem.totals(
                _penalty_if_known(step) if due else [],
                [_slope(own) for own in moving],
                *([self._sums(own, imbalances[own])] for own in moving),
            )
            if step.progress.age:
                rate = largest_rate(step.blocks)
                has_images = any(map(step.problem.spatial_axes, moving))
                seen = Observation(slopes[0], step.secant.curved, rate, has_images, *penalty)
                self.schedule.record(seen)
            metrics = {
                own: self._metric(own, imbalances[own], own_sums, step)
                for own, own_sums in zip(moving, sums, strict=True)
            }
            for block in step.blocks:
                self._move(step.problem, block, metrics)
        step.progress.tau = self.schedule.share * max(e.distance for e in self.estimates.values())
        step.progress.sigma = 0.0

    def _start(self, variable: Variable, imbalance: Tensor) -> None:
        is_new = [own.index not in self.estimates for own in variable.members]
        if not any(is_new):
            return
        # The average starts in balance with the duals, or the penalty would act unopposed.
        balanced = variable.gradient - imbalance
        members = zip(variable.members, variable.split(balanced), is_new, strict=True)
        new = [(own, part) for own, part, is_own_new in members if is_own_new]
        for own, _ in new:
            self.estimates[own.index] = Estimate()
        for own, part in [(variable, balanced)] if all(is_new) else new:
            own.buffers["origin"].copy_(own.value)
            own.buffers["mean_gradient"].copy_(part.view_as(own.value))
            for name in ("mean_square", "correlation"):
                own.buffers[name].zero_()

    def _sums(self, own: Variable, imbalance: Tensor) -> PartialSum:
        """For each member: `<g, x_0 - x>`, the summed gradients' 1-norm, `|g|²` and `|x|²`."""
        force = _free_part(own, imbalance)
        products = as_real((own.buffers["origin"] - own.value).conj() * force)
        products = products[..., 0] if force.is_complex() else products
        norms = [
            torch.stack(torch._foreach_norm(list(own.split(x)), order))
            for x, order in [
                (products.relu(), 1),
                (products.neg_().relu_(), 1),
                (own.buffers["correlation"], 1),
                (imbalance, 2),
                (own.value, 2),
            ]
        ]
        sums = [norms[0] - norms[1], norms[2], norms[3].square(), norms[4].square()]
        return own.layout.partial_sum(torch.stack(sums, 1).flatten())

    def _metric(
        self, own: Variable, imbalance: Tensor, sums: Sequence[float], step: Step
    ) -> Tensor:
        """Update the moments and the distances, and return each entry's step size."""
        rate, forgetting = own.rate * min(self.schedule.share, 1.0), math.sqrt(self.memory)
        estimates = [self.estimates[member.index] for member in own.members]
        leader = max(self.estimates.values(), key=lambda estimate: estimate.work)
        fades, lengths, floors = [1 / e.growth for e in estimates], [], []
        for index, (member, estimate) in enumerate(zip(own.members, estimates, strict=True)):
            alignment, denominator, square, size = sums[4 * index : 4 * index + 4]
            entries, fade = max(member.space.shape.numel(), 1), fades[index]
            if not estimate.steps:
                estimate.distance = self._first_distance(math.sqrt(size / entries), step)
            estimate.steps += 1
            estimate.mean_square *= self.memory * fade**2
            estimate.mean_square += (1 - self.memory) * square / entries
            hottest = _HOTTEST * math.sqrt(size / entries) * bool(step.problem.spatial_axes(member))
            length = min(self.schedule.share * estimate.distance, max(estimate.distance, hottest))
            lengths.append(length * self._boost(estimate.steps))
            # With no force yet, as when denoising starts at the data, a tiny step wakes the duals.
            floors.append(
                max(self.floor * estimate.mean_square, 1e-36) if estimate.mean_square else 1e12
            )
            estimate.growth = 1.0
            estimate.work = math.sqrt(estimate.mean_square) * entries * estimate.distance
            # A bias before a normalisation has only rounding for a gradient, and would run away.
            is_idle = estimate.work < _NEGLIGIBLE_WORK * leader.work
            if denominator and not (is_idle and estimate.distance >= leader.distance):
                estimate.growth = max(estimate.numerator / denominator / estimate.distance, 1.0)
            estimate.distance *= estimate.growth
            estimate.numerator = forgetting * fade**2 * estimate.numerator + rate * alignment

        fade, buffers = own.by_member(fades), own.buffers
        momentum = self._momentum(step.problem, own)
        buffers["mean_gradient"].mul_(momentum * fade).add_(own.gradient, alpha=1 - momentum)
        fade = fade * fade
        buffers["correlation"].mul_(forgetting * fade).add_(_free_part(own, imbalance), alpha=rate)
        buffers["mean_square"].mul_(self.memory * fade)
        buffers["mean_square"].add_(squared_modulus(imbalance), alpha=1 - self.memory)
        squares = own.pooled(buffers["mean_square"])
        return (squares + own.by_member(floors)).rsqrt_().mul_(own.by_member(lengths))

    def _first_distance(self, size: float, step: Step) -> float:
        overall = math.sqrt(step.secant.size / step.problem.entries)
        return _FIRST_SHARE * (size or _FIRST_SHARE * (overall or 1.0))

    def _move(self, problem: Problem, block: Block, metrics: dict[Variable, Tensor]) -> None:
        gradients = {own: own.gradient for own in block.variables}
        for own in block.variables:
            if own in metrics:  # Nesterov's form: the new gradient counts twice
                own.gradient = own.buffers["mean_gradient"].lerp(
                    own.gradient, 1 - self._momentum(problem, own)
                )
            elif not own.is_field:
                metrics[own] = torch.full_like(own.value.real, 1e-30)
        block.set_metric(metrics)
        try:
            block.sweep(1.0, range(_SWEEPS), measure=False)
        finally:
            block.set_metric({})
            for own, gradient in gradients.items():
                own.gradient = gradient
        block.move_to(block.updates.proximal_points())

    def status(self, problem: Problem, progress: Progress) -> Status:
        return Status(has_residuals=progress.age >= 2, annealing=self.schedule.share)

    def notify(self, event: Event, problem: Problem, progress: Progress) -> None:
        if event is Event.LOSS_CHANGED:
            self.estimates, self.schedule = {}, type(self.schedule)()
        elif event is Event.PLATEAU:
            self.schedule.cool()


@dataclass
class Minibatch(DistanceSteps):
    """For noisy gradients: a short memory, and unbiased averages."""

    memory, floor = 0.95, 0.05
    schedule: Annealing = field(default_factory=NoiseAnnealing)

    def _boost(self, steps: int) -> float:
        return math.sqrt(1 - self.memory**steps) / (1 - _MOMENTUM ** (steps + 1))


@dataclass
class Rough(DistanceSteps):
    """For kinks. The bias is left in: its long early steps carry past poor local minima."""

    memory, floor = 0.999, 0.01
    schedule: Annealing = field(default_factory=OscillationAnnealing)

    def _boost(self, steps: int) -> float:
        return 1.0

    def _momentum(self, problem: Problem, own: Variable) -> float:
        return _MOMENTUM if problem.spatial_axes(own) else _WEIGHTS_MOMENTUM


def _free_part(own: Variable, imbalance: Tensor) -> Tensor:
    """The imbalance, less what a constraint is holding still."""
    return imbalance if own.constraint is None else imbalance * (own.value != own.previous)


def _penalty_if_known(step: Step) -> list[PartialSum]:
    try:
        return penalty_sums(step.problem, step.blocks)
    except NotImplementedError:
        return [[0.0]]


def _slope(own: Variable) -> Tensor:
    """`<g, dx>` for the last step."""
    pair = (as_real(x).reshape(-1) for x in (own.gradient, own.value - own.previous))
    return own.layout.partial_sum(torch.dot(*pair)[None])
