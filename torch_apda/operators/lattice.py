"""First and second differences along some axes of a tensor, on PyTorch's operations."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_apda._utils import Axes


class Axis(NamedTuple):
    dim: int  # counted from the end
    scale: float = 1.0  # multiplies each difference
    is_periodic: bool = False

    def next(self, x: Tensor) -> Tensor:
        """Each entry's next one. At an edge that does not wrap round, it is the entry itself."""
        beyond = x.narrow(self.dim, 0 if self.is_periodic else -1, 1)
        return torch.cat([x.narrow(self.dim, 1, x.shape[self.dim] - 1), beyond], self.dim)

    def difference(self, x: Tensor) -> Tensor:
        found = self.next(x) - x
        return found if self.scale == 1 else found * self.scale

    def add_adjoint_(self, x: Tensor, y: Tensor) -> Tensor:
        dim, inside = self.dim, y.shape[self.dim] - 1
        flow = y.narrow(dim, 0, inside)
        x.narrow(dim, 0, inside).sub_(flow, alpha=self.scale)
        x.narrow(dim, 1, inside).add_(flow, alpha=self.scale)
        if self.is_periodic:
            x.narrow(dim, -1, 1).sub_(y.narrow(dim, -1, 1), alpha=self.scale)
            x.narrow(dim, 0, 1).add_(y.narrow(dim, -1, 1), alpha=self.scale)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return self.add_adjoint_(torch.zeros_like(y), y)

    def trim_(self, x: Tensor, ends: Axes = (-1,)) -> Tensor:
        """Zero the entries at these ends, unless it wraps round."""
        if not self.is_periodic:
            for end in ends:
                x.narrow(self.dim, end, 1).zero_()
        return x


class Lattice(NamedTuple):
    """The axes along which entries are neighbours, and the entries that take part."""

    axes: tuple[Axis, ...]
    mask: Tensor | None = None  # boolean; it broadcasts, and has all the axes that the input has

    def gates(self) -> Tensor | None:
        """For each axis, where a difference lies wholly inside the mask."""
        mask = self.mask
        return None if mask is None else torch.stack([mask & x.next(mask) for x in self.axes])

    def differences(self, x: Tensor) -> Tensor:
        """One component for each axis, with no regard to the mask."""
        return torch.stack([axis.difference(x) for axis in self.axes])

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_zeros(y.shape[1:])
        for axis, component in zip(self.axes, y, strict=True):
            axis.add_adjoint_(x, component)
        return x

    def largest_nearby(self, x: Tensor, differences: Tensor) -> Tensor:
        """The largest of each entry and its next ones. It overwrites `x`'s `differences`."""
        for axis, rise in zip(self.axes, differences, strict=True):
            if axis.scale not in (0, 1):
                rise /= axis.scale
        return x + differences.amax(0).relu_()

    def pairs(self) -> list[tuple[int, int, float]]:
        """The axes of each distinct second difference, and the root of how often it occurs."""
        pairs = itertools.combinations_with_replacement(range(len(self.axes)), 2)
        return [(i, j, 1.0 if i == j else math.sqrt(2)) for i, j in pairs]

    def second_gates(self) -> Tensor | None:
        """For each of the `pairs`, where its second difference lies wholly inside the mask."""
        if (gates := self.gates()) is None:
            return None
        others = [
            gates[i].roll(1, self.axes[i].dim) if i == j else self.axes[j].next(gates[i])
            for i, j, _ in self.pairs()
        ]
        return gates[[i for i, _, _ in self.pairs()]] & torch.stack(others)

    def second_differences(self, x: Tensor) -> Tensor:
        """Centred along one axis, and forward along two. None reaches past an edge."""
        slopes, found = self.differences(x), []
        for i, j, factor in self.pairs():
            if i == j:
                found.append(self.axes[i].trim_(-self.axes[i].adjoint(slopes[i]), ends=(0, -1)))
            else:
                found.append(self.axes[j].difference(slopes[i]) * factor)
        return torch.stack(found)

    def second_adjoint(self, y: Tensor) -> Tensor:
        slopes: dict[int, Tensor] = {}
        for (i, j, factor), component in zip(self.pairs(), y, strict=True):
            axis = self.axes[j]
            if i == j:
                slopes[i] = axis.difference(axis.trim_(-component, ends=(0, -1)))
            else:
                axis.add_adjoint_(slopes[i], component * factor)
        return self.adjoint(torch.stack([*slopes.values()]))

    def largest_around(self, x: Tensor) -> Tensor:
        """The largest of the entries within one step along every axis."""
        for axis in self.axes:
            x = x.maximum(x.roll(1, axis.dim)).maximum(x.roll(-1, axis.dim))
        return x
