"""The options that all finite differences share, and their checks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torch_apda._utils import (
    Axes,
    Named,
    Shape,
    as_tensor,
    checked_axes,
    checked_axis,
    checked_count,
    checked_number,
    is_our_class,
    may_keep,
    placed,
)
from torch_apda.functions.base import broadcasts, one_for_each_group
from torch_apda.functions.norms import Dims
from torch_apda.operators.base import LinearOperator
from torch_apda.operators.lattice import Axis, Lattice

Numbers = float | Sequence[float]


@dataclass
class AxisOptions:
    """Those that the first release lacked, whose names a subclass may therefore have taken."""

    dim: Axes | None
    axis_weights: tuple[float, ...]
    channel_dim: int | None
    mask: Tensor | None  # boolean, and on the host
    gates: dict[Any, Tensor | None] = field(default_factory=dict)  # by the input's axes


_READABLE = "dim", "axis_weights", "channel_dim"


class Differences(LinearOperator):
    """`Gradient` documents the options."""

    def __init__(
        self,
        ndim: int | None = None,
        *,
        dim: Dims | None = None,
        boundary: str | Sequence[str] = "neumann",
        spacing: Numbers = 1.0,
        axis_weights: Numbers = 1.0,
        channel_dim: int | None = None,
        mask: Tensor | None = None,
    ) -> None:
        super().__init__()
        axes = None if dim is None else checked_axes("dim", dim)
        count = 2 if axes is None else checked_count("The number of axes in dim", len(axes))
        self.ndim = checked_count("ndim", count if ndim is None else ndim)
        if axes and self.ndim != count:
            raise ValueError(f"ndim={ndim}, but dim={dim} names {count} axes. Leave ndim out.")
        self.boundary = _checked_boundary(boundary, self.ndim)
        self.spacing = _by_axis("spacing", spacing, self.ndim, zero_ok=False)
        weights = _by_axis("axis_weights", axis_weights, self.ndim, zero_ok=True)
        if not any(weights):
            raise ValueError("axis_weights are all zero. Make at least one of them positive.")
        channel = None if channel_dim is None else checked_axis("channel_dim", channel_dim)
        inside = None if mask is None else _checked_mask(mask)
        self._axis_options = AxisOptions(axes, weights, channel, inside)

    def __getattr__(self, name: str) -> Any:
        if name in _READABLE and name not in self._buffers | self._parameters | self._modules:
            return getattr(self._axis_options, name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _READABLE and is_our_class(self):
            return setattr(self._axis_options, name, value)
        return super().__setattr__(name, value)

    # `nn.Module` refuses a name that can be read, unless it is already one of that kind.

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        if name in _READABLE:
            self._buffers.setdefault(name, None)
        super().register_buffer(name, tensor, persistent)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        if name in _READABLE:
            self._parameters.setdefault(name, None)
        super().register_parameter(name, param)

    def __setstate__(self, state: Named) -> None:
        """Earlier releases kept these options among the attributes."""
        if "_axis_options" not in state:
            axes, weights, mask = None, (1.0,) * state["ndim"], None
            if state.pop("_known_gates", None) is not None:
                axes, weights, mask = map(state.pop, ("dim", "axis_weights", "_mask"))
            state["_axis_options"] = AxisOptions(
                axes, weights, state.pop("channel_dim", None), mask
            )
        super().__setstate__(state)

    def _spatial_axes(self, ndim: int) -> Axes:
        channel, dim = self._axis_options.channel_dim, self._axis_options.dim
        if channel is not None and channel >= ndim:
            raise ValueError(f"channel_dim={channel} must name one of the input's {ndim} axes.")
        free = [axis for axis in range(-ndim, 0) if channel not in (axis, axis + ndim)]
        if dim is None:
            if len(free) < self.ndim:
                raise ValueError(
                    f"With ndim={self.ndim}, the differences need at least {self.ndim} axes beside "
                    f"any channels, but the input has {len(free)}. Lower ndim, or move that tensor "
                    "to another param group."
                )
            return tuple(free[-self.ndim :])
        axes = tuple(axis - ndim if 0 <= axis < ndim else axis for axis in dim)
        if len(set(axes) & set(free)) < len(axes):
            raise ValueError(
                f"dim={dim} must name distinct axes of an input with {ndim} axes, and not its "
                "channel_dim. Correct dim, or move that tensor to another param group."
            )
        return axes

    def _make_gates(self, lattice: Lattice) -> Tensor | None:
        raise NotImplementedError

    def extra_repr(self) -> str:
        dim = self._axis_options.dim
        axes = f"ndim={self.ndim}" if dim is None else f"dim={dim}"
        return f"{axes}, boundary={self.boundary!r}, spacing={self.spacing}"

    def _signature(self) -> str:
        parts, options = [self.ndim, self.boundary, [*self.spacing]], self._axis_options
        if options.dim not in (None, tuple(range(-self.ndim, 0))):
            parts.append(f"along {options.dim}")
        elif options.channel_dim is not None and -self.ndim <= options.channel_dim < 0:
            parts.append(f"channels at {options.channel_dim}")
        if options.mask is not None:
            parts.append("masked")
        return f"{type(self).__name__}({', '.join(map(str, parts))})"


def scales_of(operator: Differences) -> list[float]:
    pairs = zip(operator._axis_options.axis_weights, operator.spacing, strict=True)
    return [weight / size for weight, size in pairs]


def length_bound(operator: Differences) -> float:
    """The gradient's norm, at most."""
    return 2 * math.sqrt(sum(scale**2 for scale in scales_of(operator)))


def lattice_for(operator: Differences, shape: Shape) -> Lattice:
    """For an input of that shape. It raises if the options do not fit one."""
    boundary = operator.boundary
    kinds = [boundary] * operator.ndim if isinstance(boundary, str) else boundary
    wraps = [kind == "periodic" for kind in kinds]
    axes = zip(operator._spatial_axes(len(shape)), scales_of(operator), wraps, strict=True)
    return Lattice(
        tuple([Axis(*axis) for axis in axes]), _aligned_mask(operator._axis_options, shape)
    )


def _aligned_mask(options: AxisOptions, shape: Shape) -> Tensor | None:
    if options.mask is None:
        return None
    mask, channel = options.mask, options.channel_dim
    if channel is not None and mask.ndim < len(shape) and channel >= -len(shape):
        mask = one_for_each_group(mask, shape, [channel % len(shape)], 0)
    if not broadcasts(mask.shape, shape):
        raise ValueError(
            f"The mask has shape {tuple(options.mask.shape)}, which does not broadcast to the "
            f"input's shape {tuple(shape)}. Reshape it, with size 1 on the axes where it is "
            "constant."
        )
    return mask[(None,) * (len(shape) - mask.ndim)]


def gates_of(operator: Differences, lattice: Lattice) -> Tensor | None:
    """For each component, where the mask lets it count."""
    if lattice.mask is None or not may_keep():
        return operator._make_gates(lattice)
    key, known = (lattice.axes, lattice.mask.shape), operator._axis_options.gates
    if key not in known:
        with torch.inference_mode(False):
            known[key] = operator._make_gates(lattice)
    return known[key]


def gated(operator: Differences, y: Tensor, lattice: Lattice) -> Tensor:
    gates = gates_of(operator, lattice)
    return y if gates is None else y * placed(gates, torch.bool, y.device)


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
    values = as_tensor(given, name)
    if values.shape not in [(), (count,)]:
        raise ValueError(f"{name} must be one number or {count} of them, got {given!r}.")
    if values.requires_grad and zero_ok:
        raise TypeError(f"{name} get no gradient. Learn the weights of one penalty for each axis.")
    return tuple(checked_number(name, x, zero_ok=zero_ok) for x in values.expand(count))


def _checked_mask(given: Any) -> Tensor:
    """A copy on the host, so that it suits an input on any device."""
    mask = as_tensor(given, "mask").detach().cpu()
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError(
            "The mask must hold only True and False, or 1 and 0. Threshold it, as in mask > 0.5; "
            "or for soft weights, pass a tensor as the penalty's weight."
        )
    with torch.inference_mode(False):
        return (mask != 0).contiguous()
