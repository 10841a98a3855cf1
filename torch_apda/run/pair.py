"""A secant pair: a step, and the change that it made in the gradient."""

import math

import torch

from torch_apda.model import Variable
from torch_apda.problem import moving_parameters
from torch_apda.prox.frame import Pair
from torch_apda.run.step import Step
from torch_apda.storage import Buffer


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
