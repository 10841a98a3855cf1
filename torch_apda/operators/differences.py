"""The options that all finite differences share, and their checks."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_apda.functions.broadcasting import Shape, broadcasts, one_for_each_group
from torch_apda.operators.base import LinearOperator
from torch_apda.operators.lattice import Axis, Lattice
from torch_apda.utils import (
    as_tensor,
    checked_axes,
    checked_axis,
    checked_count,
    checked_number,
    may_keep,
    placed,
)

Numbers = float | Sequence[float]


class Differences(LinearOperator):
    """`Gradient` documents the options."""

    def __init__(
        self,
        ndim: int | None = None,
        *,
        dim: int | Sequence[int] | None = None,
        boundary: str | Sequence[str] = "neumann",
        spacing: Numbers = 1.0,
        axis_weights: Numbers = 1.0,
        channel_dim: int | None = None,
        mask: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.dim = None if dim is None else checked_axes("dim", dim)
        count = 2 if self.dim is None else checked_count("The number of axes in dim", len(self.dim))
        self.ndim = checked_count("ndim", count if ndim is None else ndim)
        if self.dim and self.ndim != count:
            raise ValueError(f"ndim={ndim}, but dim={dim} names {count} axes. Leave ndim out.")
        self.boundary = _checked_boundary(boundary, self.ndim)
        self.spacing = _by_axis("spacing", spacing, self.ndim, zero_ok=False)
        self.axis_weights = _by_axis("axis_weights", axis_weights, self.ndim, zero_ok=True)
        if not any(self.axis_weights):
            raise ValueError("axis_weights are all zero. Make at least one of them positive.")
        self.channel_dim = None if channel_dim is None else checked_axis("channel_dim", channel_dim)
        self._mask = None if mask is None else _checked_mask(mask)
        self._known_gates: dict[Any, Tensor | None] = {}

    def _scales(self) -> list[float]:
        return [w / size for w, size in zip(self.axis_weights, self.spacing, strict=True)]

    def _spatial_axes(self, ndim: int) -> tuple[int, ...]:
        channel = self.channel_dim
        if channel is not None and channel >= ndim:
            raise ValueError(f"channel_dim={channel} must name one of the input's {ndim} axes.")
        free = [axis for axis in range(-ndim, 0) if channel not in (axis, axis + ndim)]
        if self.dim is None:
            if len(free) < self.ndim:
                raise ValueError(
                    f"Differences with ndim={self.ndim} need at least {self.ndim} axes beside any "
                    f"channels, but the input has {len(free)}. Lower ndim, or move that tensor to "
                    "another param group."
                )
            return tuple(free[-self.ndim :])
        axes = tuple(axis - ndim if 0 <= axis < ndim else axis for axis in self.dim)
        if len(set(axes) & set(free)) < len(axes):
            raise ValueError(
                f"dim={self.dim} must name distinct axes of an input with {ndim} axes, and not its "
                "channel_dim. Correct dim, or move that tensor to another param group."
            )
        return axes

    def _lattice(self, shape: Shape) -> Lattice:
        """For an input of that shape. It raises if the options do not fit one."""
        kinds = [self.boundary] * self.ndim if isinstance(self.boundary, str) else self.boundary
        wraps = [kind == "periodic" for kind in kinds]
        axes = zip(self._spatial_axes(len(shape)), self._scales(), wraps, strict=True)
        return Lattice(tuple([Axis(*axis) for axis in axes]), self._aligned_mask(shape))

    def _aligned_mask(self, shape: Shape) -> Tensor | None:
        if self._mask is None:
            return None
        mask, channel = self._mask, self.channel_dim
        if channel is not None and mask.ndim < len(shape) and channel >= -len(shape):
            mask = one_for_each_group(mask, shape, [channel % len(shape)], 0)
        if not broadcasts(mask.shape, shape):
            raise ValueError(
                f"The mask has shape {tuple(self._mask.shape)}, which does not broadcast to the "
                f"input's shape {tuple(shape)}. Reshape it, with size 1 on the axes where it is "
                "constant."
            )
        return mask[(None,) * (len(shape) - mask.ndim)]

    def _make_gates(self, lattice: Lattice) -> Tensor | None:
        raise NotImplementedError

    def _gates(self, lattice: Lattice) -> Tensor | None:
        """For each component, where the mask lets it count."""
        if lattice.mask is None or not may_keep():
            return self._make_gates(lattice)
        key = lattice.axes, lattice.mask.shape
        if key not in self._known_gates:
            with torch.inference_mode(False):
                self._known_gates[key] = self._make_gates(lattice)
        return self._known_gates[key]

    def _gated(self, y: Tensor, lattice: Lattice) -> Tensor:
        gates = self._gates(lattice)
        return y if gates is None else y * placed(gates, torch.bool, y.device)

    def _length_bound(self) -> float:
        """The gradient's norm, at most."""
        return 2 * math.sqrt(sum(scale**2 for scale in self._scales()))

    def extra_repr(self) -> str:
        axes = f"ndim={self.ndim}" if self.dim is None else f"dim={self.dim}"
        return f"{axes}, boundary={self.boundary!r}, spacing={self.spacing}"

    def _signature(self) -> str:
        parts = [self.ndim, self.boundary, [*self.spacing]]
        if self.dim not in (None, tuple(range(-self.ndim, 0))):
            parts.append(f"along {self.dim}")
        elif self.channel_dim is not None and -self.ndim <= self.channel_dim < 0:
            parts.append(f"channels at {self.channel_dim}")
        parts += ["masked"] * (self._mask is not None)
        return f"{type(self).__name__}({', '.join(map(str, parts))})"


def as_inexact(x: Tensor) -> Tensor:
    """Differences of unsigned integers would wrap round."""
    return x if x.is_floating_point() or x.is_complex() else x.to(torch.get_default_dtype())


def _checked_boundary(boundary: Any, count: int) -> str | tuple[str, ...]:
    kinds = tuple(boundary) if isinstance(boundary, list | tuple) else (boundary,) * count
    if len(kinds) != count or any(kind not in ("neumann", "periodic") for kind in kinds):
        raise ValueError(
            f"boundary must be 'neumann' or 'periodic', or one of those for each of the {count} "
            f"axes, got {boundary!r}."
        )
    return kinds if len(set(kinds)) > 1 else kinds[0]


def _by_axis(name: str, given: Any, count: int, *, zero_ok: bool) -> tuple[float, ...]:
    values = as_tensor(given)
    if values.shape not in [(), (count,)]:
        raise ValueError(f"{name} must be one number or {count} of them, got {given!r}.")
    if values.requires_grad and zero_ok:
        raise TypeError(f"{name} get no gradient. Learn the weights of one penalty for each axis.")
    return tuple(checked_number(name, x, zero_ok=zero_ok) for x in values.expand(count))


def _checked_mask(given: Any) -> Tensor:
    """A copy on the host, so that it suits an input on any device."""
    mask = as_tensor(given).detach().cpu()
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError(
            "The mask must hold only True and False, or 1 and 0. Threshold it, as in mask > 0.5; "
            "or for soft weights, pass a tensor as the penalty's weight."
        )
    with torch.inference_mode(False):
        return (mask != 0).contiguous()
