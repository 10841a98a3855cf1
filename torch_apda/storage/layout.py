"""Where a tensor's entries live: whole on this rank, or split along one axis as a DTensor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_apda.operators.bound import BoundOperator, Space
from torch_apda.operators.gradient import Gradient
from torch_apda.operators.norm import Vector
from torch_apda.utils.numbers import as_real


def is_distributed(x: Tensor) -> bool:
    return hasattr(x, "device_mesh")  # importing DTensor for isinstance is slow


def whole(x: Any) -> Tensor:
    return x.full_tensor() if is_distributed(x) else x


@dataclass(frozen=True)
class Ranks:
    """The processes that split the parameters between them."""

    group: Any = None
    count: int = 1
    device_type: str = "cpu"  # of the tensors that the group can exchange

    @classmethod
    def of(cls, params: Sequence[Any]) -> "Ranks":
        groups = {}
        for param in filter(is_distributed, params):
            split = _split_dims(param)
            if split or param.device_mesh.ndim == 1:
                group = param.device_mesh.get_group(split[0] if split else 0)
                members = tuple(dist.get_process_group_ranks(group))
                groups[members] = cls(group, len(members), param.device_mesh.device_type)
        if len(groups) > 1:
            raise ValueError(
                "The parameters are sharded over different sets of ranks. Shard them over one "
                "mesh axis, or give each set its own optimizer."
            )
        return next(iter(groups.values()), cls())

    def total(self, sums: Tensor) -> list[float]:
        """Add `sums` over the ranks: one all-reduce, and one synchronisation with the host."""
        if self.count > 1:
            sums = sums.to(self.device_type)  # FSDP2's CPU offload leaves the shards off the mesh
            dist.all_reduce(sums, group=self.group)
        return sums.tolist()


def _split_dims(param: Any) -> list[int]:
    split = [dim for dim, place in enumerate(param.placements) if not place.is_replicate()]
    if len(split) > 1 or any(type(param.placements[dim]).__name__ != "Shard" for dim in split):
        raise ValueError(
            f"A parameter has the placements {param.placements}. Shard it along one mesh axis at "
            "most, and replicate it along the others."
        )
    return split


@dataclass(frozen=True)
class Layout:
    """How this rank's part of a tensor relates to the whole, which has `shape`."""

    shape: torch.Size
    ranks: Ranks
    mesh: Any = None
    placements: tuple[Any, ...] = ()
    axis: int | None = None  # the axis that is split

    @classmethod
    def of(cls, param: Any, ranks: Ranks) -> "Layout":
        if not is_distributed(param):
            return cls(param.shape, ranks)
        axes = [param.placements[dim].dim % param.ndim for dim in _split_dims(param)]
        return cls(param.shape, ranks, param.device_mesh, param.placements, *axes)

    @property
    def share(self) -> float:
        """The weight of this rank's part in a sum over ranks, so that copies count once."""
        return 1 / self.ranks.count if self.axis is None else 1.0

    def shared(self, sums: Tensor) -> Tensor:
        """Sums over this rank's part, as their share of the total."""
        return sums if self.share == 1 else sums * self.share

    def part_of(self, x: Tensor, layout: "Layout") -> Tensor:
        """This rank's part of `x`, which is split as this layout is, or is whole."""
        return x if layout.axis == self.axis else self.local(x)

    def extent(self, rank: int | None = None) -> tuple[int, int]:
        """The start and length of a rank's part along the split axis, as `torch.chunk` cuts."""
        assert self.axis is not None
        size = self.shape[self.axis]
        chunk = -(-size // self.ranks.count)
        start = min(chunk * (dist.get_rank(self.ranks.group) if rank is None else rank), size)
        return start, min(chunk, size - start)

    def with_leading_axis(self, size: int) -> "Layout":
        assert self.axis is not None
        moved = tuple(p if p.is_replicate() else type(p)(self.axis + 1) for p in self.placements)
        shape = torch.Size((size, *self.shape))
        return replace(self, shape=shape, placements=moved, axis=self.axis + 1)

    def local(self, x: Any) -> Tensor:
        """This rank's part of `x`: a DTensor, or a plain tensor that broadcasts to the whole."""
        if is_distributed(x):
            if x.device_mesh == self.mesh and x.shape == self.shape:
                if x.placements != self.placements:
                    x = x.redistribute(placements=self.placements)
                return x.detach().to_local()
            x = x.full_tensor()
        if self.axis is None:
            return x
        axis = self.axis - len(self.shape)
        if x.ndim < -axis or x.shape[axis] != self.shape[axis]:
            return x
        return x.narrow(axis, *self.extent())

    def wrapped(self, local: Tensor) -> Tensor:
        """The tensor as users and checkpoints see it."""
        if self.mesh is None:
            return local
        from torch.distributed.tensor import DTensor

        stride = torch.empty(self.shape, device="meta").stride()
        # `from_local` would copy an offloaded shard to the mesh's device; it leaves meta alone.
        offloaded = local.device.type != self.mesh.device_type
        template = DTensor.from_local(
            local.to("meta") if offloaded else local,
            *(self.mesh, self.placements),
            shape=self.shape,
            stride=stride,
        )
        return DTensor(local, template._spec, requires_grad=False) if offloaded else template

    def gathered(self, local: Tensor) -> Tensor:
        if self.axis is None:
            return local
        on_mesh = local.contiguous().to(self.ranks.device_type)
        return whole(self.wrapped(on_mesh)).to(local.device)


class GatheredOperator:
    """Any operator on sharded inputs: every rank gathers them and computes the whole output."""

    def __init__(self, operator: BoundOperator, layouts: Sequence[Layout]) -> None:
        self._operator, self._layouts = operator, layouts

    def forward(self, xs: Vector) -> tuple[Tensor, ...]:
        pairs = zip(self._layouts, xs, strict=True)
        return self._operator.forward([layout.gathered(x) for layout, x in pairs])

    def adjoint(self, ys: Vector) -> tuple[Tensor, ...]:
        pairs = zip(self._layouts, self._operator.adjoint(ys), strict=True)
        return tuple(layout.local(x) for layout, x in pairs)


class ShardedGradient:
    """`Gradient` on a shard, which borrows one edge slice from a neighbouring rank."""

    def __init__(self, gradient: Gradient, layout: Layout) -> None:
        assert layout.axis is not None
        self._gradient, self._group = gradient, layout.ranks.group
        self._device_type = layout.ranks.device_type
        self._axis = layout.axis - len(layout.shape)
        rank = dist.get_rank(self._group)
        holders = [other for other in range(layout.ranks.count) if layout.extent(other)[1]]
        self._before = self._after = None
        if rank in holders and len(holders) > 1 and -self._axis <= gradient.ndim:
            wraps = gradient.boundary == "periodic"
            self._before = holders[rank - 1] if wraps or rank > 0 else None
            self._after = (rank + 1) % len(holders) if wraps or rank < holders[-1] else None

    def forward(self, xs: Vector) -> tuple[Tensor, ...]:
        (x,), axis = xs, self._axis
        if not x.numel():
            return (x.new_zeros(self._gradient.ndim, *x.shape),)
        edge = self._pass(x.narrow(axis, 0, 1), self._before, self._after)
        extended = x if self._after is None else torch.cat([x, edge], axis)
        return (self._gradient(extended).narrow(axis, 0, x.shape[axis]),)

    def adjoint(self, ys: Vector) -> tuple[Tensor, ...]:
        (y,), axis = ys, self._axis
        if not y.numel():
            return (y.new_zeros(y.shape[1:]),)
        blank = torch.zeros_like(y.narrow(axis, 0, 1))
        parts = [y] if self._after is None else [y, blank]
        if -axis <= self._gradient.ndim:
            edge = blank.clone()
            edge[axis] = self._pass(y[axis].narrow(axis, -1, 1), self._after, self._before)
            parts = parts if self._before is None else [edge, *parts]
        x = self._gradient.adjoint(torch.cat(parts, axis))
        return (x.narrow(axis, int(self._before is not None), y.shape[axis]),)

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


def local_space(space: Space, layout: Layout) -> Space:
    return Space.of(layout.local(space.example()))
