"""A copy of the parameters, for when they must hold another point for a while."""

from collections.abc import Sequence

from torch import Tensor

from torch_apda.model import Variable
from torch_apda.problem import Problem
from torch_apda.storage import Buffer


class SavedPoint:
    """Given a `key` it lives in the optimizer's state, and so in checkpoints."""

    def __init__(self, key: str = "") -> None:
        self.buffer = Buffer(key)
        self._copies: dict[Tensor, Tensor] = {}

    def of(self, x: Variable) -> Tensor:
        return x.buffers[self.buffer.key] if self.buffer.key else self._copies[x.parameter]

    def save(self, problem: Problem, variables: Sequence[Variable]) -> None:
        if self.buffer.key:
            problem.allocate(self.buffer)
            for x in variables:
                self.of(x).copy_(x.value)
        else:
            self._copies = {x.parameter: x.value.clone() for x in variables}

    def restore(self, variables: Sequence[Variable]) -> None:
        for x in variables:
            x.place(self.of(x))


TRIAL = SavedPoint("trial")
