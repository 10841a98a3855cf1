"""Where a tensor's entries live: whole on this rank, or split along one axis as a DTensor."""

from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_apda.storage.ranks import Ranks, is_distributed, split_dims, whole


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
        axes = [param.placements[dim].dim % param.ndim for dim in split_dims(param)]
        return cls(param.shape, ranks, param.device_mesh, param.placements, *axes)

    @property
    def fraction(self) -> float:
        """The weight of this rank's part in a sum over ranks, so that copies count once."""
        return 1 / self.ranks.count if self.axis is None else 1.0

    def partial_sum(self, sums: Any) -> Any:
        """Sums over this rank's part, weighted so that adding over the ranks gives the total."""
        if (fraction := self.fraction) == 1:
            return sums
        return sums * fraction if isinstance(sums, Tensor) else [fraction * total for total in sums]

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
