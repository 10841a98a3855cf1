"""Indicators of convex sets: 0 inside and infinity outside, so that the prox is a projection."""

import math

import torch
from torch import Tensor

from torch_apda._utils import Shape, as_tensor, inner, squared_modulus
from torch_apda.functions.base import Data, Regularizer, Setting, StepSize, Touch, gap_by_distance
from torch_apda.functions.norms import L2, L21, Dims, distinct_axes

_ROUNDING_UNITS = 16


def within_rounding(x: Tensor, nearest: Tensor, stored_as: torch.dtype | None = None) -> Tensor:
    """Whether `x` equals `nearest` up to the rounding of a projection, or of its storage."""
    slack = max(_ROUNDING_UNITS * torch.finfo(x.dtype).eps, torch.finfo(stored_as or x.dtype).eps)
    return squared_modulus(x - nearest).sum() <= slack**2 * squared_modulus(x).sum()


class Indicator(Regularizer):
    """A set, known by its projection."""

    _is_set = True

    def value(self, x: Tensor) -> Tensor:
        inside = within_rounding(x, self.project(x))
        return torch.where(inside, 0.0, math.inf).to(x.dtype.to_real())

    def prox(self, x: Tensor, step: StepSize) -> Tensor:
        return self.project(x)

    def _gap(self, x: Tensor, y: Tensor, touch: Touch) -> Tensor:
        nearest = self.project(x)
        return inner(y, touch() - nearest).abs() + gap_by_distance(x, y, nearest)


class Box(Indicator):
    r"""The set of real tensors whose entries lie between two bounds.

    .. math:: \text{low}_i \le x_i \le \text{high}_i

    Args:
        low: A number, a tensor that broadcasts against `x`, or `None` for no lower bound.
        high: The upper bound, in the same form. Where it equals `low`, the entry is held fixed.

    Raises:
        ValueError: If `low` is above `high` anywhere.

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.Box(0, 1).project(torch.tensor([-0.5, 0.5, 1.5]))
        tensor([0.0000, 0.5000, 1.0000])
    """

    low = Setting(signed=True, infinite=True)
    high = Setting(signed=True, infinite=True)
    _cure_for_complex = "Use a real parameter, or bound the modulus with Ball(radius, dim=())."
    _has_entrywise_formula = True

    def __init__(self, low: Data | None = None, high: Data | None = None) -> None:
        self.low = -math.inf if low is None else low
        self.high = math.inf if high is None else high
        self._check_not_empty()

    def _check_not_empty(self) -> None:
        low, high = self.low, self.high
        if any(bound.is_complex() for bound in self._tensors()):
            raise TypeError("Complex numbers have no order, so a Box needs real bounds.")
        if len({bound.device for bound in self._tensors()}) > 1:
            low, high = low.cpu(), high.cpu()
        try:
            empty = (low > high) | (low == math.inf) | (high == -math.inf)
        except RuntimeError as error:
            raise ValueError(f"Box's low and high do not broadcast together: {error}") from error
        if as_tensor(empty).any():
            raise ValueError("The Box is empty: low must be at most high for every entry.")

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(min=self._like("low", x)).clamp(max=self._like("high", x))

    def prox_conjugate(self, y: Tensor, step: StepSize) -> Tensor:
        # Unlike Moreau's identity, this is exactly zero where the bounds are slack.
        return y - y.clamp(min=step * self._like("low", y)).clamp(max=step * self._like("high", y))

    def check(self, x: Tensor) -> None:
        super().check(x)
        self._check_not_empty()


class NonNegative(Box):
    r"""The set of real tensors with no negative entry. It takes no arguments.

    .. math:: x_i \ge 0

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.NonNegative().project(torch.tensor([-1.0, 2.0]))
        tensor([0., 2.])
    """

    def __init__(self) -> None:
        super().__init__(0.0, None)


class Ball(Indicator):
    r"""The set of tensors whose Euclidean length is bounded. `Shifted` moves its centre.

    .. math:: \|x\|_2 \le r

    Args:
        radius: A non-negative number, or with `dim` a tensor that has a radius for each slice.
        dim: The axes along which each length is taken. `None` bounds the whole tensor, and `()`
            bounds the modulus of each entry.

    Raises:
        ValueError: If `radius` is negative or not finite.

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.Ball(1.0).project(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    radius = Setting()

    def __init__(self, radius: Data, dim: Dims | None = None) -> None:
        self.radius = radius
        self._norm = L2(1.0) if dim is None else L21(1.0, dim)

    def _conjugate(self) -> L21:
        """The support function of a ball is its radius times the norm."""
        norm = self._norm._with("weight", self.radius)._with("_written_as", "Ball's radius")
        return norm._with("_component_axes", self._component_axes)

    def project(self, x: Tensor) -> Tensor:
        return self._conjugate().prox_conjugate(x, 1.0)

    def prox_conjugate(self, y: Tensor, step: StepSize) -> Tensor:
        return self._conjugate().prox(y, step)

    def check(self, x: Tensor) -> None:
        super().check(x)
        self._conjugate().check(x)

    def _aligned(self, name: str, shape: Shape) -> Data:
        distinct_axes(self, self._norm.dim, len(shape))
        return self._conjugate()._aligned("weight", shape)

    def _couples(self, axis: int, ndim: int) -> bool:
        return self._norm._couples(axis, ndim)

    def _is_entrywise(self) -> bool:
        return self._norm._is_entrywise() and not self._is_foreign()


class Point(Indicator):
    r"""The set that holds one tensor. On the output of an operator `A`, it imposes an equation.

    .. math:: A x = \text{target}

    The iterates satisfy that equation in the limit, and not at every step.

    Args:
        target: A number, or a tensor that broadcasts against the operator's output.

    Raises:
        ValueError: If `target` is not finite.

    Example:
        >>> import torch, torch_apda as ta
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = ta.APDA([x], torch.ones(1, 2), ta.Point(1.0))  # the entries sum to 1
        >>> _ = ta.solve(optimizer, lambda: x.square().sum())
        >>> x.detach().round(decimals=2)
        tensor([0.5000, 0.5000])
    """

    target = Setting(signed=True)
    _has_entrywise_formula = True

    def __init__(self, target: Data = 0.0) -> None:
        self.target = target

    def project(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x) + self._like("target", x)

    def prox_conjugate(self, y: Tensor, step: StepSize) -> Tensor:
        return y - step * self._like("target", y)
