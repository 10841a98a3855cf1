"""One term `g(A x)`, with its dual variables."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_apda.functions import Regularizer, StepSize
from torch_apda.model.operator import Operator
from torch_apda.model.variable import Variable
from torch_apda.storage import Buffer, Buffers, Layout

Primal = dict[Variable, Tensor]

DUAL = Buffer("")
EXTRAPOLATED_DUAL = Buffer("ahead")  # where the next sweep starts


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

    def forward(self, values: Primal) -> tuple[Tensor, ...]:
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
