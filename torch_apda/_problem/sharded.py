"""Operators on parameters that are split between ranks."""

from collections.abc import Sequence
from typing import cast

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_apda._problem.bound_operator import BoundOperator
from torch_apda._utils import Tensors, as_real
from torch_apda._variables import Layout, Operator, Vector
from torch_apda.operators.differences import lattice_for
from torch_apda.operators.gradient import Gradient


class GatheredOperator(Operator):
    """Any operator on sharded inputs: every rank gathers them and computes the whole output."""

    is_local = False

    def __init__(self, operator: BoundOperator, layouts: Sequence[Layout]) -> None:
        self.module, self.name, self.stencil = operator.module, operator.name, operator.stencil
        self._operator, self._layouts = operator, layouts

    def forward(self, xs: Vector) -> Tensors:
        pairs = zip(self._layouts, xs, strict=True)
        return self._operator.forward([layout.gathered(x) for layout, x in pairs])

    def adjoint(self, ys: Vector) -> Tensors:
        pairs = zip(self._layouts, self._operator.adjoint(ys), strict=True)
        return tuple(layout.local(x) for layout, x in pairs)

    def longest_steps(self, metrics: Vector) -> Tensor:
        pairs = zip(self._layouts, metrics, strict=True)
        return self._operator.longest_steps([layout.gathered(x) for layout, x in pairs])


class ShardedGradient(Operator):
    """`Gradient` on a shard, which borrows one edge slice from a neighbouring rank."""

    is_local = False

    @staticmethod
    def suits(module: nn.Module, layout: Layout) -> bool:
        """Whether it is a gradient along the last axes, with no mask."""
        if type(module) is not Gradient:
            return False
        axes, mask = lattice_for(module, layout.shape)
        return mask is None and [axis.dim for axis in axes] == [*range(-len(axes), 0)]

    def __init__(self, operator: BoundOperator, layout: Layout) -> None:
        gradient = cast(Gradient, operator.module)
        self.module, self.name, self.stencil = gradient, operator.name, operator.stencil
        self._lattice, self._group = lattice_for(gradient, layout.shape), layout.ranks.group
        self._device_type = layout.ranks.device_type
        self._axis = (layout.axis or 0) - len(layout.shape)
        self._crosses = -self._axis <= gradient.ndim  # whether differences cross between ranks
        rank = dist.get_rank(self._group)
        holders = [other for other in range(layout.ranks.count) if layout.extent(other)[1]]
        self._before = self._after = None
        if rank in holders and len(holders) > 1 and self._crosses:
            wraps = self._lattice.axes[self._axis].is_periodic
            self._before = holders[rank - 1] if wraps or rank > 0 else None
            self._after = (rank + 1) % len(holders) if wraps or rank < holders[-1] else None

    def forward(self, xs: Vector) -> Tensors:
        (x,), axis = xs, self._axis
        if not x.numel():
            return (x.new_zeros(len(self._lattice.axes), *x.shape),)
        edge = self._pass(x.narrow(axis, 0, 1), self._before, self._after)
        extended = x if self._after is None else torch.cat([x, edge], axis)
        return (self._lattice.differences(extended).narrow(axis, 0, x.shape[axis]),)

    def adjoint(self, ys: Vector) -> Tensors:
        (y,), axis = ys, self._axis
        if not y.numel():
            return (y.new_zeros(y.shape[1:]),)
        blank = torch.zeros_like(y.narrow(axis, 0, 1))
        parts = [y] if self._after is None else [y, blank]
        if self._crosses:
            edge = blank.clone()
            edge[axis] = self._pass(y[axis].narrow(axis, -1, 1), self._after, self._before)
            parts = parts if self._before is None else [edge, *parts]
        x = self._lattice.adjoint(torch.cat(parts, axis))
        return (x.narrow(axis, int(self._before is not None), y.shape[axis]),)

    def longest_steps(self, metrics: Vector) -> Tensor:
        return self._lattice.largest_nearby(metrics[0], self.forward(metrics)[0])

    def _pass(self, edge: Tensor, target: int | None, source: int | None) -> Tensor:
        """Send `edge` to one neighbour, and return the like slice from the other."""
        home, edge = edge.device, edge.contiguous().to(self._device_type)
        received = torch.zeros_like(edge)
        transfers = [
            dist.P2POp(kind, as_real(data), dist.get_global_rank(self._group, peer), self._group)
            for kind, data, peer in [(dist.isend, edge, target), (dist.irecv, received, source)]
            if peer is not None
        ]
        for request in dist.batch_isend_irecv(transfers) if transfers else []:
            request.wait()
        return received.to(home)
