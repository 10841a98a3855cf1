"""One term `g(A x)`, with its dual variables."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from torch_apda.functions.base import Regularizer
from torch_apda.operators.base import LinearOperator
from torch_apda.operators.norm import Vector
from torch_apda.problem.sharding import Layout
from torch_apda.problem.variable import Variable


class Operator(Protocol):
    def forward(self, xs: Vector) -> tuple[Tensor, ...]: ...

    def adjoint(self, ys: Vector) -> tuple[Tensor, ...]: ...


class Dual(NamedTuple):
    """What belongs to one output of the operator."""

    value: Tensor
    regularizer: Regularizer
    layout: Layout
    buffers: dict[str, Tensor]


@dataclass(eq=False)
class Term:
    variables: list[Variable]
    module: LinearOperator
    operator: Operator
    duals: list[Dual]
    norm: float  # the largest among the terms of its penalty
    scale: float = 1.0  # multiplies the dual step, to even out the operators' norms

    def forward(self, values: dict[Variable, Tensor]) -> tuple[Tensor, ...]:
        return self.operator.forward([values[variable] for variable in self.variables])
