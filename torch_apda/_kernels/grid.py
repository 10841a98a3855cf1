"""A block as kernels see it: taps on a grid, and groups of entries with one length."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_apda._utils import Shape
from torch_apda._variables import Stencil, Tap, TapKind, Variable
from torch_apda.functions import (
    L1,
    L2,
    L21,
    Ball,
    BoundedLengths,
    Box,
    Data,
    Huber,
    L1Ball,
    NonNegative,
    Regularizer,
    Simplex,
    SquaredL2,
)

SETS = Ball, Simplex, L1Ball  # in the kernels' order

_RIDGE_DELTA = 2.0**50  # `SquaredL2(w)` is `Huber(w * delta, delta)`, for a delta beyond any entry
_WIDEST_GROUP = 512  # entries; a group must fit in one thread's working memory


class Groups(NamedTuple):
    """The tensor is `[outer][rows][between][columns]`, and a group spans `rows` and `columns`."""

    outer: int
    rows: int
    between: int
    columns: int
    is_entrywise: bool

    @classmethod
    def along(cls, axes: Sequence[int], shape: Shape) -> "Groups | None":
        """`None` if the axes form more than two runs."""
        long_axes = [axis for axis, size in enumerate(shape) if size > 1]
        runs = [
            (is_joined, math.prod(shape[axis] for axis in run))
            for is_joined, run in itertools.groupby(long_axes, axes.__contains__)
        ]
        columns, between, rows, outer = (
            runs.pop()[1] if runs and runs[-1][0] == is_joined else 1
            for is_joined in (True, False, True, False)
        )
        return None if runs else cls(outer, rows, between, columns, not axes)


class NoKernel(Exception):
    """Its text completes "no fused kernel fits the parameter: "."""


class Coefficient(NamedTuple):
    """A number, or a tensor that broadcasts against the grid; times a factor."""

    data: Data
    factor: float = 1.0


class Grid(NamedTuple):
    """The shape of a variable, and what the terms on it ask of the walk over it."""

    shape: torch.Size
    width: int  # real numbers in an entry
    axes: tuple[tuple[int, bool], ...] = ()  # with differences along them; whether periodic
    channel_axis: int | None = None  # with groups across it, whose members lie far apart

    @classmethod
    def of(cls, x: Tensor) -> "Grid":
        return cls(x.shape, 1 + x.is_complex())

    @classmethod
    def under(cls, variable: Variable) -> "Grid":
        """A field is several planes of its parameter's grid."""
        return cls.of(variable.value[0] if variable.is_field else variable.value)

    def stride(self, axis: int) -> int:
        return math.prod(self.shape[axis + 1 :]) * self.width

    def joined(self, other: "Grid") -> "Grid":
        channel_axes = {self.channel_axis, other.channel_axis} - {None}
        if len(channel_axes) > 1 or (self.shape, self.width) != (other.shape, other.width):
            raise NoKernel("its terms have no grid in common")
        axes = tuple(dict.fromkeys(self.axes + other.axes))
        return Grid(self.shape, self.width, axes, next(iter(channel_axes), None))

    def values(self, data: Data, like: Tensor, factor: float = 1.0) -> Data:
        """A number, or a tensor with one for each real number of the grid."""
        if not isinstance(data, Tensor) or data.numel() == 1:
            return float(data.item() if isinstance(data, Tensor) else data) * factor
        return self.entries(data, like, factor)

    def entries(self, data: Tensor, like: Tensor, factor: float = 1.0) -> Tensor:
        """Never a number, which the kernels would take for no metric at all in their sums."""
        if factor == 1 == self.width and (data.shape, data.dtype) == (self.shape, like.dtype):
            return data.to(like.device).contiguous()  # the usual case, on the CPU's hot path
        data = data.detach().to(like.device, like.dtype.to_real())
        data = data.reshape(data.shape[-len(self.shape) :]).expand(self.shape)
        data = data if factor == 1 else data * factor
        return torch.stack([data, data], -1) if self.width == 2 else data.contiguous()


class GridTerm:
    """`sum(radius * |A x|)` over groups, or its Huber form. The weight is read at each call."""

    def __init__(self, stencil: Stencil, regularizer: Regularizer, grid: Grid) -> None:
        """Raises `NoKernel` for any other kind of term."""
        inner, self._factor = regularizer._without_factor()
        self.bounded: Any = None  # the set, if the term is a bound on the sum
        if type(inner) is BoundedLengths and not inner._tensors():
            self.bounded, inner = inner, inner._slices
        if type(inner) not in (L1, L21, Huber):
            raise NoKernel(f"it has no kernel for {inner!r}")
        if inner._is_pinning:
            raise NoKernel("an infinite weight has a kernel only in L1 as a prox")
        self._stencil, self.gates = stencil, stencil.gates
        self._dense_gates: Tensor | None = None
        self._regularizer: Any = inner
        ndim, added = len(grid.shape), len(stencil.component_shape)
        self._output_shape = (*stencil.component_shape, *grid.shape)
        self.components = math.prod(stencil.component_shape)
        weight = inner._aligned("weight", self._output_shape)
        if isinstance(weight, Tensor) and math.prod(weight.shape[: -ndim or None]) > 1:
            raise NoKernel("the weight differs by direction")

        coupled = inner._coupled_axes(ndim + added)
        self.joined_axes = grid_axes = [axis - added for axis in coupled if axis >= added]
        self.width, far_axes = _adjacent_group(grid, grid_axes)
        if len(coupled) - len(grid_axes) not in (0, added) or len(far_axes) > 1:
            raise NoKernel("its groups must span the components, and one channel axis at most")
        if any(grid.shape[axis] > _WIDEST_GROUP for axis in far_axes):
            raise NoKernel("its groups are too long")
        self.joins_components, self.joins_channels = len(coupled) > len(grid_axes), bool(far_axes)

        self._axes = [(axis + ndim, wraps) for axis, wraps in stencil.axes]
        long_axes = tuple(axis for axis in self._axes if grid.shape[axis[0]] > 1)
        self.grid = grid._replace(axes=long_axes, channel_axis=next(iter(far_axes), None))

    @property
    def delta(self) -> float:
        return getattr(self._regularizer, "delta", 0.0)

    @property
    def is_anisotropic_tv(self) -> bool:
        """Whether it is L1 on all the first differences along some axes."""
        are_first = all(tap.kind is TapKind.DIFFERENCE for tap in self._stencil.taps)
        alone = self.components == 1 or not self.joins_components
        is_l1 = alone and self.width == 1 and not self.joins_channels and not self.delta
        return is_l1 and are_first and self.gates is None and self.bounded is None

    @property
    def weight(self) -> Coefficient:
        weight = self._regularizer.weight
        if isinstance(weight, Tensor):
            weight = self._regularizer._aligned("weight", self._output_shape)
        return Coefficient(weight, self._factor)

    def taps(self, grid: Grid, variables: Sequence[int]) -> tuple[Tap, ...]:
        """Renumbered for a `grid` that holds this one, and for these indices of its inputs."""
        taps = []
        for tap in self._stencil.taps:
            places = (
                tap.axis,
                tap.second_axis if tap.kind is TapKind.SECOND_DIFFERENCE else tap.axis,
            )
            axes = [self._axes[place] for place in places if self._axes]
            if axes and all(axis in grid.axes for axis in axes):
                first, second = map(grid.axes.index, axes)
                tap = tap._replace(axis=first, second_axis=second)
            elif tap.kind is TapKind.VALUE or (tap.kind is TapKind.VALUE_INSIDE and axes[0][1]):
                tap = tap._replace(kind=TapKind.VALUE, axis=0)
            else:
                continue  # an axis of one entry has no differences, and no inside
            taps.append(tap._replace(variable=variables[tap.variable]))
        return tuple(taps)

    def dense_gates(self, like: Tensor) -> Tensor | None:
        """Each as `Grid.values`. It is also zero at a far edge that stops its taps."""
        if self.gates is None or self._dense_gates is not None:
            return self._dense_gates
        shape = len(self.gates), *self.grid.shape, self.grid.width
        dense = like.new_empty(shape, dtype=like.dtype.to_real()).copy_(self.gates[..., None])
        for tap in self._stencil.taps:
            axis, wraps = self._axes[tap.axis]
            if not wraps:
                dense[tap.gate].select(axis, -1).zero_()
        self._dense_gates = dense
        return dense


def _adjacent_group(grid: Grid, coupled: Sequence[int]) -> tuple[int, list[int]]:
    """How many adjacent real numbers share a length, and the `coupled` axes that remain."""
    width, remaining = grid.width, [axis for axis in coupled if grid.shape[axis] > 1]
    for axis in reversed(range(len(grid.shape))):
        if axis in remaining:
            width *= grid.shape[remaining.pop()]
        elif grid.shape[axis] > 1:
            break
    if width > _WIDEST_GROUP:
        raise NoKernel("its groups are too long")
    return width, remaining


class VariableProx:
    """A variable's box or other set, and its shrinkage, which are read at each call.

    Any shrinkage other than `L1` has `groups`, and a kernel only for steps in Adam's metric.
    """

    KINDS = (Box, NonNegative, L1)  # that all passes take

    def __init__(self, variable: Variable) -> None:
        """Raises `NoKernel` if its prox is any other."""
        self._box: Any = None
        self._shrinkage: Any = None
        self.set = GroupedSet.of(variable)
        self._shape, self.groups = variable.value.shape, _groups_of(variable)
        for part in variable.proximals:
            inner, factor = part.regularizer._without_factor()
            shrinks = self.groups or (type(inner) is L1 and not variable.value.is_complex())
            if type(inner) in (Box, NonNegative) and part is variable.constraint:
                self._box = inner
            elif shrinks and self._shrinkage is None:
                self._shrinkage = inner
                self._factor = factor * (_RIDGE_DELTA if type(inner) is SquaredL2 else 1)
            elif self.set is None:
                raise NoKernel(f"it has no kernel for {part.regularizer._signature()} as a prox")
        self.has_box, self.has_threshold = self._box is not None, self._shrinkage is not None

    @property
    def delta(self) -> float:
        is_ridge = type(self._shrinkage) is SquaredL2
        return _RIDGE_DELTA if is_ridge else getattr(self._shrinkage, "delta", 0.0)

    def coefficients(self) -> tuple[Coefficient, Coefficient, Coefficient]:
        """The lower bound, the upper bound and the threshold, which may have one for each group."""
        low, high = (self._box.low, self._box.high) if self.has_box else (-math.inf, math.inf)
        weight, factor = (
            (self._shrinkage.weight, self._factor) if self.has_threshold else (0.0, 1.0)
        )
        if self.groups and isinstance(weight, Tensor) and weight.numel() > 1:
            weight = self._shrinkage._aligned("weight", self._shape).expand(self._by_group())
        return Coefficient(low), Coefficient(high), Coefficient(weight, factor)

    def is_uniform_box(self) -> bool:
        is_uniform = self._box is None or not self._box._tensors()
        return is_uniform and not self.has_threshold and self.set is None

    def on_grid(self, grid: Grid, like: Tensor) -> Sequence[Data]:
        """The `coefficients`, as `Grid.values`."""
        if not (self.has_box or self.has_threshold):  # the usual case, on the CPU's hot path
            return -math.inf, math.inf, 0.0
        grid = Grid(self._by_group(), 1) if self.groups else grid
        return [grid.values(data, like, factor) for data, factor in self.coefficients()]

    def _by_group(self) -> torch.Size:
        axes = self._shrinkage._coupled_axes(len(self._shape))
        return torch.Size(1 if axis in axes else size for axis, size in enumerate(self._shape))


class GroupedSet(NamedTuple):
    """A variable's constraint, if it is one of the `SETS`."""

    regularizer: Regularizer
    groups: Groups  # of real numbers
    setting: str  # the name of its bound

    @classmethod
    def of(cls, variable: Variable) -> "GroupedSet | None":
        part, x = variable.constraint, variable.value
        if part is None or part.gathers or type(part.regularizer) not in SETS:
            return None
        if x.is_complex() and type(part.regularizer) is not Ball:
            return None
        axes = [*part.regularizer._coupled_axes(x.ndim), x.ndim]
        groups = Groups.along(axes, (*x.shape, 1 + x.is_complex()))
        return groups and cls(part.regularizer, groups, part.regularizer._settings()[0].name)

    def bound(self, like: Tensor) -> Data:
        return Grid.of(like).values(self.regularizer._aligned(self.setting, like.shape), like)


def _groups_of(variable: Variable) -> Groups | None:
    part, x = variable.shrinkage, variable.value
    if part is None or part.gathers or x.is_complex():
        return None
    inner: Any = part.regularizer._without_factor()[0]
    has_kernel = type(inner) in (L2, L21, Huber) and not inner._is_pinning
    has_kernel |= type(inner) is SquaredL2 and x.dtype is torch.float32  # larger units are widened
    return Groups.along(inner._coupled_axes(x.ndim), x.shape) if has_kernel else None
