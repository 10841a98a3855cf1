"""Norms and their relatives. All take real or complex input and are smallest at zero."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_apda._utils import (
    Axes,
    Shape,
    as_tensor,
    checked_axes,
    checked_number,
    derived,
    inner,
    is_traced,
    placed,
    squared_modulus,
)
from torch_apda.functions.base import (
    Data,
    Regularizer,
    Setting,
    StepSize,
    Touch,
    check_fits,
    gap_by_distance,
    is_constant_along,
    one_for_each_group,
)

Dims = int | Sequence[int]


def _root(squares: Tensor) -> Tensor:
    """A square root whose derivative at 0 is 0, not NaN."""
    if not torch.is_grad_enabled():
        return squares.sqrt()
    return torch.where(squares == 0, 0, squares.clamp_min(torch.finfo(squares.dtype).tiny).sqrt())


def distinct_axes(owner: Regularizer, dim: Axes, ndim: int) -> Axes:
    """The `owner`'s `dim`, in order and counted from the start."""
    axes = tuple(sorted({axis % ndim for axis in dim if -ndim <= axis < ndim}))
    if len(axes) != len(dim):
        raise ValueError(
            f"{type(owner).__name__}'s dim={dim} repeats an axis or is out of range for an "
            f"argument with {ndim} axes. Name distinct axes of what it acts on."
        )
    return axes


def clip_factor(sizes: Tensor, radius: Data) -> Tensor:
    """The factor, at most 1, that brings `sizes` within `radius`."""
    if not torch.is_grad_enabled():  # in fewer passes
        return (radius / sizes).nan_to_num_(1).clamp_max_(1)
    outside = sizes > radius
    return torch.where(outside, radius / torch.where(outside, sizes, 1), 1)


class _Weighted(Regularizer):
    weight = Setting()

    def __init__(self, weight: Data) -> None:
        self.weight = weight

    def project(self, x: Tensor) -> Tensor:
        return x


class Norm(_Weighted):
    def _gap(self, x: Tensor, y: Tensor, touch: Touch) -> Tensor:
        return self.value(x) - inner(y, x)  # a norm's conjugate is 0 wherever it is finite


class _PinningWeight(Setting):
    """A tensor's infinite entries hold their groups at zero."""

    def check(self, instance: Regularizer, value: Data) -> None:
        has_pins = False
        if isinstance(value, Tensor) and value.ndim and not instance._is_smooth:
            pins = value.detach() == math.inf
            if not pins.is_meta and pins.any():
                has_pins, value = True, value.detach().masked_fill(pins, 0)
        super().check(instance, value)
        vars(instance)["_has_pins"] = has_pins


class SumOfLengths(Norm):
    """`sum(weight * length)` over groups of entries; the conjugate's prox projects onto balls."""

    weight = _PinningWeight()
    _has_pins = False  # when the weight was last checked

    @property
    def _is_pinning(self) -> bool:  # type: ignore[override]
        """Whether infinite weights hold some entries at zero. An edit in place may change that."""
        weight = self.weight
        is_map = isinstance(weight, Tensor) and weight.ndim
        if not is_map or weight.requires_grad or weight.is_meta or is_traced():
            return self._has_pins
        return derived(weight, math.inf, lambda: bool(weight.isposinf().any()))

    def _lengths(self, x: Tensor) -> Tensor:
        """Each group's Euclidean length, shaped to broadcast against `x`."""
        raise NotImplementedError

    def value(self, x: Tensor) -> Tensor:
        if not self._is_pinning:
            return self._weighted_sum(x)
        return self._finite_value(x) + torch.where((self.project(x) == x).all(), 0, math.inf)

    def _finite_value(self, x: Tensor) -> Tensor:
        if not self._is_pinning:
            return self.value(x)
        weight = placed(self.weight, x.real.dtype, x.device).nan_to_num(posinf=0.0)
        return self._with("weight", weight)._weighted_sum(x)

    def _weighted_sum(self, x: Tensor) -> Tensor:
        return self._group_values(x).sum()

    def _group_values(self, x: Tensor) -> Tensor:
        return self._like("weight", x) * self._lengths(x)

    def project(self, x: Tensor) -> Tensor:
        return (
            torch.where(as_tensor(self._like("weight", x)).isinf(), 0, x) if self._is_pinning else x
        )

    def _gap(self, x: Tensor, y: Tensor, touch: Touch) -> Tensor:
        if not self._is_pinning:
            return super()._gap(x, y, touch)
        free = self.project(x)
        return (
            self._finite_value(x) - inner(y, free) + gap_by_distance(x, y - self.project(y), free)
        )

    def _conjugate_values(self, y: Tensor) -> Tensor | None:
        """The conjugate entry by entry, within its domain; `None` if it is zero."""
        return None

    def prox(self, x: Tensor, step: StepSize) -> Tensor:
        return x * (1 - clip_factor(self._lengths(x), step * self._like("weight", x)))

    def prox_conjugate(self, y: Tensor, step: StepSize) -> Tensor:
        return y * clip_factor(self._lengths(y), self._like("weight", y))


class L1(SumOfLengths):
    r"""The L1 norm, or lasso, which sets entries to exactly zero.

    .. math:: g(x) = \sum_i w_i |x_i|

    Args:
        weight: A non-negative number, or a tensor that broadcasts against `x`. An infinite entry
            of a tensor pins that entry of `x` at zero.

    Raises:
        ValueError: If `weight` is negative or NaN. Its shape is checked when it meets a tensor.

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.L1(0.5).prox(torch.tensor([2.0, -0.25]), step=1.0)
        tensor([1.5000, 0.0000])
    """

    _has_entrywise_formula = True

    def _lengths(self, x: Tensor) -> Tensor:
        return x.abs()

    def prox(self, x: Tensor, step: StepSize) -> Tensor:
        return x - self._clipped(x, step * self._like("weight", x))

    def prox_conjugate(self, y: Tensor, step: StepSize) -> Tensor:
        return self._clipped(y, self._like("weight", y))

    def _clipped(self, x: Tensor, radius: Any) -> Tensor:
        return x * clip_factor(x.abs(), radius) if x.is_complex() else x.clamp(-radius, radius)


class L21(SumOfLengths):
    r"""A sum of Euclidean lengths along some axes. As a group lasso, it sets whole slices to zero.

    .. math:: g(x) = \sum_j w_j \, \|x_j\|_2, \quad \text{over the slices } x_j

    Args:
        weight: A non-negative number, or a tensor with a weight for each length. The tensor may
            keep the axes of `dim` with size 1, or leave them out. An infinite entry pins its slice
            at zero.
        dim: The axis, or axes, along which each length is taken. For the filters of a `Conv2d`,
            that is `(1, 2, 3)`.

    Raises:
        ValueError: If `weight` is negative or NaN. Its shape is checked when it meets a tensor.

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.L21(1.0, dim=1)(torch.tensor([[3.0, 4.0], [0.0, 1.0]]))
        tensor(6.)
    """

    def __init__(self, weight: Data, dim: Dims = 0) -> None:
        super().__init__(weight)
        self.dim = checked_axes("dim", dim)

    def _grouped_axes(self, ndim: int) -> Axes:
        return distinct_axes(self, self.dim, ndim)

    def _lengths(self, x: Tensor) -> Tensor:
        axes = self._grouped_axes(x.ndim)
        return _root(squared_modulus(x).sum(axes, keepdim=True)) if axes else x.abs()

    def _aligned(self, name: str, shape: Shape) -> Data:
        data, axes = getattr(self, name), self._grouped_axes(len(shape))
        if not isinstance(data, Tensor):
            return data
        return one_for_each_group(data, shape, axes, self._component_axes)

    def _check_shapes(self, x: Tensor) -> None:
        super()._check_shapes(x)
        weight, axes = self._aligned("weight", x.shape), self._grouped_axes(x.ndim)
        if isinstance(weight, Tensor) and not is_constant_along(weight, axes, x.ndim):
            raise ValueError(
                f"{self._label_of('weight')} has shape {tuple(self.weight.shape)}, which does not "
                f"broadcast to the lengths taken along axes {axes} of {tuple(x.shape)}. Give it "
                "size 1 on those axes."
            )

    def _couples(self, axis: int, ndim: int) -> bool:
        return axis in self._grouped_axes(ndim)

    def _is_entrywise(self) -> bool:
        return not self.dim and not self._is_foreign()

    def _signature(self) -> str:
        return f"{type(self).__name__}{list(self.dim)}"


class L2(L21):
    r"""The Euclidean length of the whole tensor. For its square, use `SquaredL2`.

    .. math:: g(x) = w \, \|x\|_2

    Args:
        weight: A non-negative number.

    Raises:
        ValueError: If `weight` is negative or NaN. Its shape is checked when it meets a tensor.

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.L2(2.0)(torch.tensor([3.0, 4.0]))
        tensor(10.)
    """

    def __init__(self, weight: Data) -> None:
        super().__init__(weight, ())

    def _grouped_axes(self, ndim: int) -> Axes:
        return tuple(range(ndim))

    def _is_entrywise(self) -> bool:
        return False


class Huber(L21):
    r"""The Huber function, which is quadratic near zero and grows like `L1` beyond.

    .. math:: g(x) = \sum_j w_j \, h(\|x_j\|), \quad
        h(t) = \begin{cases} t^2 / 2\delta & t \le \delta \\ t - \delta / 2 & t > \delta \end{cases}

    Args:
        weight: A finite non-negative number, or a tensor with a weight for each length.
        delta: The length at which the function turns from quadratic to linear.
        dim: The axes along which each length is taken. By default each entry counts alone.

    Raises:
        ValueError: If `weight` is negative or not finite, or `delta` is not positive.

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.Huber(1.0, delta=1.0)(torch.tensor([0.5, 3.0]))
        tensor(2.6250)
    """

    _is_smooth = True

    def __init__(self, weight: Data, delta: float, dim: Dims = ()) -> None:
        super().__init__(weight, dim)
        self.delta = checked_number("Huber's delta", delta)

    def _group_values(self, x: Tensor) -> Tensor:
        lengths = self._lengths(x)
        capped = lengths.clamp_max(self.delta)
        return self._like("weight", x) * (capped / self.delta) * (lengths - capped / 2)

    def _conjugate_values(self, y: Tensor) -> Tensor:
        squares = squared_modulus(y)  # zero wherever the weight is
        return torch.where(squares > 0, squares / self._like("weight", y), 0) * (self.delta / 2)

    def prox(self, x: Tensor, step: StepSize) -> Tensor:
        radius = step * self._like("weight", x)
        return x - self._damp_and_clip(x, radius, self.delta)

    def prox_conjugate(self, y: Tensor, step: StepSize) -> Tensor:
        return self._damp_and_clip(y, self._like("weight", y), step * self.delta)

    def _gap(self, x: Tensor, y: Tensor, touch: Touch) -> Tensor:
        return super()._gap(x, y, touch) + self._conjugate_values(y).sum()

    def _damp_and_clip(self, x: Tensor, radius: Data, softness: StepSize) -> Tensor:
        damped = x * (radius / (radius + softness))
        return damped * clip_factor(self._lengths(damped), radius)


class SquaredL2(_Weighted):
    r"""Half the squared length. This is the penalty of ridge regression.

    .. math:: g(x) = \tfrac12 \sum_i w_i |x_i|^2

    Args:
        weight: A finite non-negative number, or a tensor that broadcasts against `x`.

    Raises:
        ValueError: If `weight` is negative or NaN. Its shape is checked when it meets a tensor.

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.SquaredL2(1.0)(torch.tensor([3.0, 4.0]))
        tensor(12.5000)
    """

    _has_entrywise_formula = True

    def value(self, x: Tensor) -> Tensor:
        return (self._like("weight", x) * squared_modulus(x)).sum() / 2

    def prox(self, x: Tensor, step: StepSize) -> Tensor:
        return x / (1 + step * self._like("weight", x))

    def prox_conjugate(self, y: Tensor, step: StepSize) -> Tensor:
        weight = self._like("weight", y)
        return y * (weight / (weight + step))


class GroupL1(SumOfLengths):
    r"""The group lasso, for groups of any shape. For groups along axes, `L21` is quicker.

    .. math:: g(x) = \sum_k w_k \, \|x_{G_k}\|_2, \quad G_k = \text{the entries of group } k

    Args:
        weight: A non-negative number, or a vector with a weight for each group. An infinite entry
            pins its group at zero.
        groups: Each entry's group number, counted from 0. It broadcasts against `x`.

    Raises:
        ValueError: If `weight` is negative or NaN, or `groups` holds anything but whole numbers.

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.GroupL1(1.0, groups=[0, 1, 0])(torch.tensor([3.0, 1.0, 4.0]))
        tensor(6.)
    """

    def __init__(self, weight: Data, groups: Tensor | Sequence[int]) -> None:
        super().__init__(weight)
        labels = as_tensor(groups, "GroupL1's groups")
        if labels.is_floating_point() or labels.is_complex() or (labels < 0).any():
            raise ValueError("GroupL1's groups must be whole numbers from 0, one for each entry.")
        self.groups = labels.long()
        self._count = int(self.groups.max()) + 1

    def _group_lengths(self, x: Tensor) -> Tensor:
        """On a GPU `index_add` would sum in any order, so the groups are gathered into rows."""
        squares = squared_modulus(x).sum_to_size(self.groups.shape).flatten()
        if is_traced():  # a graph cannot depend on the groups' sizes
            labels = self.groups.flatten().to(x.device)
            return _root(squares.new_zeros(self._count).index_add(0, labels, squares))
        key = _in_rows, self._count, x.device
        tables, places = derived(self.groups, key, lambda: _in_rows(self.groups, *key[1:]))
        squares = torch.cat([squares, squares.new_zeros(1)])
        return _root(torch.cat([squares[table].sum(1) for table in tables])[places])

    def _lengths(self, x: Tensor) -> Tensor:
        return self._by_entry(self._group_lengths(x))

    def _by_entry(self, by_group: Data) -> Any:
        if not isinstance(by_group, Tensor):
            return by_group
        return by_group.expand(self._count)[placed(self.groups, torch.long, by_group.device)]

    def _aligned(self, name: str, shape: Shape) -> Data:
        return self._by_entry(getattr(self, name))

    def _like(self, name: str, x: Tensor) -> Data:
        return self._by_entry(self._by_group(x))

    def _by_group(self, x: Tensor) -> Data:
        is_number = not isinstance(self.weight, Tensor)
        return self.weight if is_number else placed(self.weight, x.real.dtype, x.device)

    def _weighted_sum(self, x: Tensor) -> Tensor:
        return (self._by_group(x) * self._group_lengths(x)).sum()

    def _check_shapes(self, x: Tensor) -> None:
        check_fits("GroupL1's groups", self.groups, x)
        if isinstance(self.weight, Tensor) and self.weight.shape not in [(), (1,), (self._count,)]:
            raise ValueError(
                f"GroupL1's weight has shape {tuple(self.weight.shape)}, which does not broadcast "
                f"to its {self._count} groups. Give one number, or one for each group."
            )
        super()._check_shapes(x)


def _in_rows(groups: Tensor, count: int, device: torch.device) -> tuple[list[Tensor], Tensor]:
    """Tables with a row of entries for each group, and each group's place among all the rows.

    Groups of like size share a table. A short row is filled with the index after the last entry.
    """
    labels = groups.flatten().cpu()
    entries, sizes = labels.argsort(stable=True), labels.bincount(minlength=count)
    starts, classes = sizes.cumsum(0) - sizes, sizes.clamp_min(1).double().log2().ceil()
    tables = []
    for members in (classes == each for each in classes.unique()):
        columns = torch.arange(int(sizes[members].max()), device="cpu")
        table = entries[(starts[members, None] + columns).clamp_max(len(labels) - 1)]
        tables.append(table.masked_fill(columns >= sizes[members, None], len(labels)).to(device))
    return tables, classes.argsort(stable=True).argsort().to(device)
