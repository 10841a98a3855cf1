"""One term `g(A x)`, with its dual variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torch_apda.functions.base import Data, Regularizer, Step
from torch_apda.model.variable import Variable
from torch_apda.operators.base import Identity, LinearOperator
from torch_apda.operators.gradient import gradient_within
from torch_apda.operators.norm import Vector
from torch_apda.operators.stencil import Stencil
from torch_apda.storage.buffers import Buffers
from torch_apda.storage.layout import GatheredOperator, Layout, ShardedGradient
from torch_apda.utils.numbers import as_tensor, weighted_squared_norm

Primal = dict[Variable, Tensor]


class Operator(Protocol):
    def forward(self, xs: Vector) -> tuple[Tensor, ...]: ...

    def adjoint(self, ys: Vector) -> tuple[Tensor, ...]: ...


class Kernel(Protocol):
    """Compiled passes for a term with one dual."""

    stencil: Stencil

    def ascend(self, y: Tensor, values: Primal, sigma: float) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Vector: ...

    def value(self, values: Primal) -> float: ...

    def gap_and_size(self, y: Tensor, values: Primal) -> tuple[float, float]: ...


@dataclass(eq=False)
class Dual:
    """What belongs to one output of the operator."""

    regularizer: Regularizer
    layout: Layout
    buffers: Buffers
    metric: Tensor | None = None  # multiplies the dual step, entry by entry

    @property
    def value(self) -> Tensor:
        return self.buffers[""]

    def step_size(self, sigma: float) -> Step:
        if self.metric is None:
            return sigma
        return self.regularizer._step_for(self.metric * sigma, len(self.layout.shape))

    def moved(self, y: Tensor, image: Tensor, step: Step) -> Tensor:
        if isinstance(step, Tensor):
            return torch.addcmul(y, step, image)
        return torch.add(y, image, alpha=step)


@dataclass(eq=False)
class Term:
    variables: list[Variable]
    module: LinearOperator
    operator: Operator
    duals: list[Dual]
    norm: float = 1.0  # the largest among the terms of its penalty
    scale: float = 1.0  # multiplies the dual step, to even out the operators' norms
    shrinks: bool = False  # whether the variable's prox applies it, and its dual only follows
    kernel: Kernel | None = None

    @property
    def is_stencil(self) -> bool:
        """Whether its operator reaches no further than an entry's neighbours."""
        return type(self.module) is Identity or gradient_within(self.module) is not None

    def forward(self, values: Primal) -> tuple[Tensor, ...]:
        return self.operator.forward([values[variable] for variable in self.variables])

    def adjoint(self, ys: Vector) -> Vector:
        return self.operator.adjoint(ys) if self.kernel is None else self.kernel.adjoint(ys[0])

    def ascend(self, ys: Vector, values: Primal, sigma: float) -> list[Tensor]:
        """`prox(y + sigma A x)`, for the prox of `sigma g*`."""
        if self.kernel is not None:
            return [self.kernel.ascend(ys[0], values, self.scale * sigma)]
        ascended = []
        for dual, y, image in zip(self.duals, ys, self.forward(values), strict=True):
            step = dual.step_size(self.scale * sigma)
            ascended.append(dual.regularizer._prox_conjugate_(dual.moved(y, image, step), step))
        return ascended

    def value_shares(self, values: Primal) -> list[Tensor | Sequence[float]]:
        """This rank's shares of `g(A x)`, in which sets count as 0."""
        if self.kernel is not None:
            return [[self.kernel.value(values) * self.duals[0].layout.share]]
        return [
            as_tensor(dual.regularizer(image) * dual.layout.share).reshape(1)
            for dual, image in zip(self.duals, self.forward(values), strict=True)
            if not dual.regularizer._is_set()
        ]

    def gap_and_size(
        self, ys: Vector, points: Primal, origin: tuple[Vector, Primal], sigma: float
    ) -> tuple[Data, Data]:
        """This rank's shares of the Fenchel gap at `points`, and of the duals' squared length.

        `origin` has the duals and the values from which `ascend` made `ys`.
        """
        if self.kernel is not None:
            share = self.duals[0].layout.share
            found = self.kernel.gap_and_size(ys[0], points)
            return found[0] * share, found[1] * share / self.scale
        gap: Data = 0.0
        size: Data = 0.0
        for index, (dual, image) in enumerate(zip(self.duals, self.forward(points), strict=True)):

            def touch(index: int = index, dual: Dual = dual) -> Tensor:
                change = (origin[0][index] - ys[index]) / dual.step_size(self.scale * sigma)
                return self.forward(origin[1])[index] + change

            share, weights = dual.layout.share, None if dual.metric is None else 1 / dual.metric
            gap = gap + dual.regularizer._gap(image, ys[index], touch).reshape(()) * share
            size = size + weighted_squared_norm(ys[index], weights) * (share / self.scale)
        return gap, size

    def fit_dual_metric(self) -> None:
        """Set each dual step by the longest primal step that it touches (Pock and Chambolle)."""
        longest = self._longest_steps()
        for dual in self.duals:
            if longest is None:
                dual.metric = None
                continue
            ndim = len(dual.layout.shape)
            axes = [axis - ndim for axis in dual.regularizer._coupled_axes(ndim)]
            axes = [axis for axis in axes if axis >= -longest.ndim]
            dual.metric = 1 / (longest.amax(axes, keepdim=True) if axes else longest)

    def _longest_steps(self) -> Tensor | None:
        metrics = self._metrics()
        if not metrics:
            return None
        if type(self.module) is Identity:
            return metrics[0]
        gradient = gradient_within(self.module)
        if gradient is None:
            return torch.stack([metric.max() for metric in metrics]).max()
        metric = metrics[-1]  # a field has its parameter's
        sharded = isinstance(self.operator, ShardedGradient)
        rises = self.operator.forward([metric])[0] if sharded else gradient(metric)
        for rise, spacing in zip(rises, gradient.spacing, strict=True):
            if spacing != 1:
                rise *= spacing
        return metric + rises.amax(0).relu_()

    def _metrics(self) -> Sequence[Tensor]:
        gathers = isinstance(self.operator, GatheredOperator)
        return [
            own.layout.gathered(own.metric) if gathers else own.metric
            for own in self.variables
            if own.metric is not None
        ]
