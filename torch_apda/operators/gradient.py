"""Finite differences as operators."""

import math

import torch
from torch import Tensor, nn

from torch_apda._utils import Axes
from torch_apda.operators.base import LinearOperator
from torch_apda.operators.differences import (
    Differences,
    as_inexact,
    gated,
    lattice_for,
    length_bound,
)
from torch_apda.operators.lattice import Lattice


class Gradient(Differences):
    r"""Forward differences along some axes, stacked on a new first axis of the output.

    .. math:: (D_k x)_i = a_k \, \frac{x_{i + e_k} - x_i}{h_k}

    Here `h` is the `spacing`, and `a` the `axis_weights`. Each component has the shape of `x`, and
    is zero where there is no difference to take.

    Args:
        ndim: How many of the last axes to take differences along; 2 by default. Earlier axes
            hold separate images.
        dim: The axis, or axes, to take differences along, in place of the last `ndim`.
        channel_dim: An axis of channels, which the differences skip.
        boundary: `"neumann"` takes no difference across the border, and `"periodic"` wraps round.
            A sequence gives one of those for each axis.
        spacing: The distance between neighbours, as one number or one for each axis.
        axis_weights: A factor on the differences, as one number or one for each axis.
        mask: A boolean tensor that broadcasts against `x`. A difference counts only if all the
            entries that it reads are inside the mask. The mask is copied.

    Raises:
        ValueError: If a weight is negative, or the options contradict each other. Axes and shapes
            are checked when an optimizer is built with it, or when it is called.

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.Gradient(ndim=1)(torch.tensor([1.0, 4.0, 9.0]))
        tensor([[3., 5., 0.]])
    """

    @property
    def norm_bound(self) -> float:
        return length_bound(self)

    def forward(self, x: Tensor) -> Tensor:
        lattice = lattice_for(self, x.shape)
        return gated(self, lattice.differences(as_inexact(x)), lattice)

    def adjoint(self, y: Tensor) -> Tensor:
        lattice = lattice_for(self, y.shape[1:])
        return lattice.adjoint(gated(self, y, lattice))

    def _make_gates(self, lattice: Lattice) -> Tensor | None:
        return lattice.gates()


class SecondDifferences(Differences):
    """The Hessian's upper triangle by rows, scaled so that its length is the Frobenius norm."""

    @property
    def norm_bound(self) -> float:
        return length_bound(self) ** 2

    def forward(self, x: Tensor) -> Tensor:
        lattice = lattice_for(self, x.shape)
        return gated(self, lattice.second_differences(as_inexact(x)), lattice)

    def adjoint(self, y: Tensor) -> Tensor:
        lattice = lattice_for(self, y.shape[1:])
        return lattice.second_adjoint(gated(self, y, lattice))

    def _make_gates(self, lattice: Lattice) -> Tensor | None:
        return lattice.second_gates()


class GradientMinusField(LinearOperator):
    """`(x, w) -> grad x - w`, leaving out `w` where there is no difference to match."""

    def __init__(self, gradient: Gradient, field_scale: float) -> None:
        super().__init__()
        self.gradient, self.field_scale = gradient, field_scale
        self.norm_bound = math.hypot(gradient.norm_bound, field_scale)

    def _spatial_axes(self, ndim: int) -> Axes:
        return self.gradient._spatial_axes(ndim)

    def forward(self, x: Tensor, field: Tensor) -> Tensor:
        return self.gradient(x) - self._trimmed(field)

    def adjoint(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.gradient.adjoint(y), -self._trimmed(y)

    def _trimmed(self, field: Tensor) -> Tensor:
        scaled, lattice = field * self.field_scale, lattice_for(self.gradient, field.shape[1:])
        for index, axis in enumerate(lattice.axes):
            axis.trim_(scaled[index])
        return gated(self.gradient, scaled, lattice)


class SymmetrizedGradient(LinearOperator):
    """`w -> (grad w + grad w^T) / 2` for a vector field `w`, with two component axes in front."""

    def __init__(self, gradient: Gradient, field_scale: float) -> None:
        super().__init__()
        self.gradient, self.field_scale = gradient, field_scale
        self.norm_bound = gradient.norm_bound * field_scale

    def _spatial_axes(self, ndim: int) -> Axes:
        return self.gradient._spatial_axes(ndim - 1)

    def forward(self, field: Tensor) -> Tensor:
        return self._symmetrized(torch.stack([self.gradient(plane) for plane in field]))

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.stack([self.gradient.adjoint(row) for row in self._symmetrized(y)])

    def _symmetrized(self, jacobian: Tensor) -> Tensor:
        return (jacobian + jacobian.transpose(0, 1)) * (self.field_scale / 2)


def gradient_within(operator: nn.Module) -> Gradient | None:
    """The gradient whose stencil the operator has, if it is one of this module's."""
    if type(operator) is Gradient:
        return operator
    if type(operator) is GradientMinusField or type(operator) is SymmetrizedGradient:
        return operator.gradient
    return None


def differences_of(operator: nn.Module) -> Differences | None:
    """Those whose options the operator follows."""
    return operator if isinstance(operator, Differences) else gradient_within(operator)
