"""The last few secant pairs: steps, and the changes that they made in the gradient."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_apda.model import Variable
from torch_apda.problem import Problem, moving_indices, moving_parameters
from torch_apda.run.step import Step
from torch_apda.storage import Buffer
from torch_apda.utils import in_metric

Pair = tuple[Tensor, Tensor]

_LEAST_COSINE = 10.0  # between step and change, in roots of the roundoff


def last_pair(step: Step, x: Variable) -> Pair:
    """Over all the variables each part has length 1, which keeps squares in range."""
    move, change = x.value - x.previous, x.gradient - x.previous_gradient
    move_sq, change_sq, *_ = step.secant
    return move.div_(math.sqrt(move_sq) or 1), change.div_(math.sqrt(change_sq) or 1)


class SavedPair:
    """A `last_pair` in the optimizer's state."""

    def __init__(self, name: str) -> None:
        self.buffers = Buffer(f"{name}_step"), Buffer(f"{name}_change")

    def of(self, x: Variable) -> Pair:
        step, change = self.buffers
        return x.buffers[step.key], x.buffers[change.key]

    def save(self, step: Step) -> float:
        """Return the change's length over the step's."""
        for buffer in self.buffers:
            step.problem.allocate(buffer)
        for x in moving_parameters(step.blocks):
            torch._foreach_copy_(self.of(x), last_pair(step, x))
        return step.secant.smoothness()


def slot(index: int) -> SavedPair:
    return SavedPair(f"pair{index}")


@dataclass
class SecantMemory:
    """A new pair takes a free slot, or else replaces the oldest."""

    size: int = 0
    gains: tuple[float, ...] = ()  # by slot: what `SavedPair.save` returned
    numbers: tuple[int, ...] = ()  # by slot: the later, the higher
    indices: tuple[int, ...] = ()  # of the parameters that the pairs cover

    def record(self, step: Step, size: int) -> None:
        """Keep the last pair, if it is clear. Negative curvature counts by its size."""
        problem, secant, indices = step.problem, step.secant, moving_indices(step.blocks)
        if (indices, size) != (self.indices, self.size):
            self.forget(problem)
            self.indices, self.size = indices, size
        if step.is_stationary or not step.is_resolved():
            return
        cosine = secant.curvature() / secant.smoothness()
        if abs(cosine) < _LEAST_COSINE * problem.roundoff**0.5:
            return
        number, gains, numbers = max(self.numbers, default=0) + 1, [*self.gains], [*self.numbers]
        k = self.oldest_first()[0] if len(numbers) == size else len(numbers)
        with problem.exact_arithmetic():
            gains[k : k + 1], numbers[k : k + 1] = [slot(k).save(step)], [number]
            for x in moving_parameters(step.blocks) if cosine < 0 else ():
                move, change = slot(k).of(x)
                change.sub_(in_metric(move, x.metric, -1), alpha=2 * cosine)
        self.gains, self.numbers = tuple(gains), tuple(numbers)

    def oldest_first(self) -> list[int]:
        return sorted(range(len(self.numbers)), key=self.numbers.__getitem__)

    def forget(self, problem: Problem) -> None:
        if self.gains:
            problem.release(*(buffer for k in range(len(self.gains)) for buffer in slot(k).buffers))
            problem.derived.clear()
        self.gains = self.numbers = ()
