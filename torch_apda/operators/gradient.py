"""Finite differences."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_apda.operators.base import LinearOperator
from torch_apda.utils import as_tensor, checked_axis, checked_count, checked_number, is_plain


class Gradient(LinearOperator):
    """Forward differences along the last `ndim` axes: `x.shape -> (ndim, *x.shape)`.

    Leading axes are batch and channels. The difference at the far edge is zero, or wraps round
    with `boundary="periodic"`. Differences are divided by `spacing`: one number, or one an axis.
    A `channel_dim`, counted from the end, is skipped.
    """

    def __init__(
        self,
        ndim: int = 2,
        *,
        boundary: str = "neumann",
        spacing: float | Sequence[float] = 1.0,
        channel_dim: int | None = None,
    ) -> None:
        super().__init__()
        self.ndim = checked_count("Gradient's ndim", ndim)
        if boundary not in ("neumann", "periodic"):
            raise ValueError(f"boundary must be 'neumann' or 'periodic', got {boundary!r}.")
        self.boundary = boundary
        sizes = as_tensor(spacing)
        if sizes.shape not in [(), (self.ndim,)]:
            raise ValueError(f"spacing must be one number or {ndim} of them, got {spacing!r}.")
        self.spacing = tuple(checked_number("spacing", size) for size in sizes.expand(self.ndim))
        self.channel_dim = None if channel_dim is None else checked_axis("channel_dim", channel_dim)
        if (self.channel_dim or 0) > 0 or self.channel_dim == 0:
            raise ValueError(f"Gradient's channel_dim counts from the end, got {channel_dim}.")

    @property
    def _spatial_axes(self) -> tuple[int, ...]:
        axes = [axis for axis in range(-self.ndim - 1, 0) if axis != self.channel_dim]
        return tuple(axes[-self.ndim :])

    @property
    def norm_bound(self) -> float:
        return 2 * math.sqrt(sum(size**-2 for size in self.spacing))

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim < -self._spatial_axes[0]:
            raise ValueError(
                f"Gradient(ndim={self.ndim}) needs at least {-self._spatial_axes[0]} axes, but its "
                f"input has shape {tuple(x.shape)}. Lower ndim, or move that tensor to another "
                "param group."
            )
        if not x.is_floating_point() and not x.is_complex():  # unsigned differences would wrap
            x = x.to(torch.get_default_dtype())
        if is_plain(x):
            return self._differences_in_place(x)
        differences = []
        for axis, size in zip(self._spatial_axes, self.spacing, strict=True):
            beyond = x.narrow(axis, 0 if self.boundary == "periodic" else -1, 1)
            difference = torch.diff(x, dim=axis, append=beyond)
            differences.append(difference if size == 1 else difference / size)
        return torch.stack(differences)

    def _differences_in_place(self, x: Tensor) -> Tensor:
        y = x.new_empty(self.ndim, *x.shape)
        for out, axis, size in zip(y, self._spatial_axes, self.spacing, strict=True):
            inside = x.shape[axis] - 1
            later, earlier = x.narrow(axis, 1, inside), x.narrow(axis, 0, inside)
            torch.sub(later, earlier, out=out.narrow(axis, 0, inside))
            if self.boundary == "periodic":
                torch.sub(x.narrow(axis, 0, 1), x.narrow(axis, -1, 1), out=out.narrow(axis, -1, 1))
            else:
                out.narrow(axis, -1, 1).zero_()
            if size != 1:
                out.div_(size)
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        return self._add_adjoint_(y.new_zeros(y.shape[1:]), y)

    def _add_adjoint_(self, x: Tensor, y: Tensor) -> Tensor:
        for component, axis, size in zip(y, self._spatial_axes, self.spacing, strict=True):
            inside = y.shape[axis] - 1
            flow = component.narrow(axis, 0, inside)
            x.narrow(axis, 0, inside).sub_(flow, alpha=1 / size)
            x.narrow(axis, 1, inside).add_(flow, alpha=1 / size)
            if self.boundary == "periodic":
                wrapped = component.narrow(axis, -1, 1)
                x.narrow(axis, -1, 1).sub_(wrapped, alpha=1 / size)
                x.narrow(axis, 0, 1).add_(wrapped, alpha=1 / size)
        return x

    def _largest_nearby(self, x: Tensor, differences: Tensor) -> Tensor:
        """The largest of each entry and its next ones. It overwrites `x`'s `differences`."""
        for rise, size in zip(differences, self.spacing, strict=True):
            if size != 1:
                rise *= size
        return x + differences.amax(0).relu_()

    def extra_repr(self) -> str:
        return f"ndim={self.ndim}, boundary={self.boundary!r}, spacing={self.spacing}"

    def _signature(self) -> str:
        skips = self._spatial_axes[0] < -self.ndim
        channels = f", channels at {self.channel_dim}" if skips else ""
        return f"{type(self).__name__}({self.ndim}, {self.boundary}, {[*self.spacing]}{channels})"


class GradientMinusField(LinearOperator):
    """`(x, w) -> grad x - w`, leaving out `w` where the far edge has no difference to match."""

    def __init__(self, gradient: Gradient, field_scale: float) -> None:
        super().__init__()
        self.gradient, self.field_scale = gradient, field_scale
        self.norm_bound = math.hypot(gradient.norm_bound, field_scale)
        self._spatial_axes = gradient._spatial_axes

    def forward(self, x: Tensor, field: Tensor) -> Tensor:
        return self.gradient(x) - self._trimmed(field)

    def adjoint(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.gradient.adjoint(y), -self._trimmed(y)

    def _trimmed(self, field: Tensor) -> Tensor:
        scaled = field * self.field_scale
        if self.gradient.boundary == "neumann":
            for index, axis in enumerate(self._spatial_axes):
                scaled[index].narrow(axis, -1, 1).zero_()
        return scaled


class SymmetrizedGradient(LinearOperator):
    """`w -> (grad w + grad w^T) / 2` for a vector field `w`, with two component axes in front."""

    def __init__(self, gradient: Gradient, field_scale: float) -> None:
        super().__init__()
        self.gradient, self.field_scale = gradient, field_scale
        self.norm_bound = gradient.norm_bound * field_scale
        self._spatial_axes = gradient._spatial_axes

    def forward(self, field: Tensor) -> Tensor:
        return self._symmetrized(self.gradient(field))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.gradient.adjoint(self._symmetrized(y))

    def _symmetrized(self, jacobian: Tensor) -> Tensor:
        return (jacobian + jacobian.transpose(0, 1)) * (self.field_scale / 2)


def gradient_within(operator: nn.Module) -> Gradient | None:
    """The gradient whose stencil the operator has, if it is one of this module's."""
    if type(operator) is Gradient:
        return operator
    if type(operator) is GradientMinusField or type(operator) is SymmetrizedGradient:
        return operator.gradient
    return None
