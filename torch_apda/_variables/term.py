"""One term `g(A x)`: what it needs of its operator, and its dual variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_apda._utils import Tensors
from torch_apda._variables.buffers import Buffer, Buffers
from torch_apda._variables.shards import Layout
from torch_apda._variables.variable import Variable
from torch_apda.functions import Regularizer, StepSize

Vector = Sequence[Tensor]

Primal = dict[Variable, Tensor]

DUAL = Buffer("")
EXTRAPOLATED_DUAL = Buffer("ahead")  # where the next sweep starts


class TapKind(IntEnum):
    DIFFERENCE = 0  # the next entry along the axis, less this one
    VALUE = 1
    VALUE_INSIDE = 2  # the value, but zero at the axis's far edge
    SECOND_DIFFERENCE = 3  # centred if its two axes are the same, and else forward along both


class Tap(NamedTuple):
    """One summand of one `component` of an operator's output."""

    kind: TapKind
    component: int
    variable: int  # which input it reads
    plane: int  # which component of that input, if it is a vector field
    axis: int  # an index into the stencil's axes
    factor: float
    gate: int = 0  # an index into the stencil's gates, if it has any
    second_axis: int = 0


class Stencil(NamedTuple):
    """An operator that reaches no further than an entry's neighbours, in a form for kernels."""

    taps: tuple[Tap, ...]  # in the order of their components
    component_shape: tuple[int, ...] = ()  # the axes that the output has in front
    axes: tuple[tuple[int, bool], ...] = ()  # of the differences, from the end; whether periodic
    gates: Tensor | None = None  # a stack of boolean maps; a tap is zero where its map is False


IDENTITY = Stencil((Tap(TapKind.VALUE, 0, 0, 0, 0, 1.0),))


class Operator:
    """A linear map between tuples of tensors, as it acts on this rank's parts of them."""

    module: nn.Module  # as the user gave it
    name: str
    stencil: Stencil | None
    is_local = True  # whether it needs nothing from other ranks
    is_filter_bank = False  # whether it asks a back end for kernels of its own
    tight_gain = 0.0  # c, if A A^T = c I, as for a unitary transform; the prox is then direct

    def forward(self, xs: Vector) -> Tensors:
        raise NotImplementedError

    def adjoint(self, ys: Vector) -> Tensors:
        raise NotImplementedError

    def longest_steps(self, metrics: Sequence[Tensor]) -> Tensor:
        """For each entry of the output, a bound on the inputs' metrics at the entries it reads."""
        raise NotImplementedError


@dataclass(eq=False)
class Dual:
    """What belongs to one output of the operator."""

    regularizer: Regularizer
    layout: Layout
    buffers: Buffers
    metric: Tensor | None = None  # multiplies the dual step, entry by entry

    @property
    def value(self) -> Tensor:
        return self.buffers[DUAL.key]

    @property
    def extrapolated(self) -> Tensor | None:
        """`None` if the stepper keeps no dual momentum between steps."""
        return self.buffers.get(EXTRAPOLATED_DUAL.key)

    def step_size(self, sigma: float) -> StepSize:
        if self.metric is None:
            return sigma
        return self.regularizer._step_for(self.metric * sigma, len(self.layout.shape))

    def ascended(self, y: Tensor, image: Tensor, step: StepSize) -> Tensor:
        """`prox(y + step * image)`, for the prox of `step g*`."""
        is_entrywise = isinstance(step, Tensor)
        moved = torch.addcmul(y, step, image) if is_entrywise else torch.add(y, image, alpha=step)
        return self.regularizer.prox_conjugate(moved, step)


@dataclass(eq=False)
class Term:
    variables: list[Variable]
    operator: Operator
    duals: list[Dual]
    norm: float = 1.0  # the largest among the terms of its penalty
    scale: float = 1.0  # multiplies the dual step, to even out the operators' norms
    shrinks: bool = False  # whether the variable's prox applies it, and its dual only follows

    def forward(self, values: Primal) -> Tensors:
        return self.operator.forward([values[variable] for variable in self.variables])

    def fit_dual_metric(self) -> None:
        """Set each dual step by the longest primal step that it touches (Pock and Chambolle)."""
        metrics = [variable.metric for variable in self.variables if variable.metric is not None]
        longest = self.operator.longest_steps(metrics) if metrics else None
        for dual in self.duals:
            if longest is None:
                dual.metric = None
                continue
            ndim = len(dual.layout.shape)
            axes = [axis - ndim for axis in dual.regularizer._coupled_axes(ndim)]
            axes = [axis for axis in axes if axis >= -longest.ndim]
            dual.metric = 1 / (longest.amax(axes, keepdim=True) if axes else longest)


def set_metric(variables: Sequence[Variable], terms: Sequence[Term], metrics: Primal) -> None:
    """Use these metrics, by parameter. Fields take their parameter's, and the duals follow."""
    for variable in variables:
        if variable.is_field:
            owner = next(x for x in variables if x.parameter is variable.parameter)
            variable.metric = owner.layout.gathered(metrics[owner]) if metrics else None
        else:
            variable.metric = metrics.get(variable)
    for term in terms:
        term.fit_dual_metric()
