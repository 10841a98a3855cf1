"""Finite differences."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_apda._numbers import checked_count, checked_number
from torch_apda.operators.base import LinearOperator


class Gradient(LinearOperator):
    """Forward differences along the last `ndim` axes: `x.shape -> (ndim, *x.shape)`.

    Leading axes are batch and channels. The difference at the far edge is zero, or wraps round
    with `boundary="periodic"`. Differences are divided by `spacing`: one number, or one an axis.
    """

    def __init__(
        self, ndim: int = 2, *, boundary: str = "neumann", spacing: float | Sequence[float] = 1.0
    ) -> None:
        super().__init__()
        self.ndim = checked_count("Gradient's ndim", ndim)
        if boundary not in ("neumann", "periodic"):
            raise ValueError(f"boundary must be 'neumann' or 'periodic', got {boundary!r}.")
        self.boundary = boundary
        sizes = torch.as_tensor(spacing, dtype=torch.float64, device="cpu")
        if sizes.shape not in [(), (self.ndim,)]:
            raise ValueError(f"spacing must be one number or {ndim} of them, got {spacing!r}.")
        self.spacing = tuple(checked_number("spacing", size) for size in sizes.expand(self.ndim))

    @property
    def norm_bound(self) -> float:
        return 2 * math.sqrt(sum(size**-2 for size in self.spacing))

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim < self.ndim:
            raise ValueError(
                f"Gradient(ndim={self.ndim}) needs at least {self.ndim} axes, but its input has "
                f"shape {tuple(x.shape)}. Lower ndim, or move that tensor to another param group."
            )
        differences = []
        for axis, size in enumerate(self.spacing, start=-self.ndim):
            beyond = x.narrow(axis, 0 if self.boundary == "periodic" else -1, 1)
            difference = torch.diff(x, dim=axis, append=beyond)
            differences.append(difference if size == 1 else difference / size)
        return torch.stack(differences)

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_zeros(y.shape[1:])
        for axis, size in enumerate(self.spacing, start=-self.ndim):
            component, inside = y[axis + self.ndim], y.shape[axis] - 1
            flow = component.narrow(axis, 0, inside)
            x.narrow(axis, 0, inside).sub_(flow, alpha=1 / size)
            x.narrow(axis, 1, inside).add_(flow, alpha=1 / size)
            if self.boundary == "periodic":
                wrapped = component.narrow(axis, -1, 1)
                x.narrow(axis, -1, 1).sub_(wrapped, alpha=1 / size)
                x.narrow(axis, 0, 1).add_(wrapped, alpha=1 / size)
        return x

    def extra_repr(self) -> str:
        return f"ndim={self.ndim}, boundary={self.boundary!r}, spacing={self.spacing}"

    def _signature(self) -> str:
        return f"{type(self).__name__}({self.ndim}, {self.boundary}, {list(self.spacing)})"


class GradientMinusField(LinearOperator):
    """`(x, w) -> grad x - w`, leaving out `w` where the far edge has no difference to match."""

    def __init__(self, gradient: Gradient, field_scale: float) -> None:
        super().__init__()
        self.gradient, self.field_scale = gradient, field_scale
        self.norm_bound = math.hypot(gradient.norm_bound, field_scale)

    def forward(self, x: Tensor, field: Tensor) -> Tensor:
        return self.gradient(x) - self._trimmed(field)

    def adjoint(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.gradient.adjoint(y), -self._trimmed(y)

    def _trimmed(self, field: Tensor) -> Tensor:
        scaled = field * self.field_scale
        if self.gradient.boundary == "neumann":
            for index in range(self.gradient.ndim):
                scaled[index].narrow(index - self.gradient.ndim, -1, 1).zero_()
        return scaled


class SymmetrizedGradient(LinearOperator):
    """`w -> (grad w + grad w^T) / 2` for a vector field `w`, with two component axes in front."""

    def __init__(self, gradient: Gradient, field_scale: float) -> None:
        super().__init__()
        self.gradient, self.field_scale = gradient, field_scale
        self.norm_bound = gradient.norm_bound * field_scale

    def forward(self, field: Tensor) -> Tensor:
        return self._symmetrized(self.gradient(field))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.gradient.adjoint(self._symmetrized(y))

    def _symmetrized(self, jacobian: Tensor) -> Tensor:
        return (jacobian + jacobian.transpose(0, 1)) * (self.field_scale / 2)
