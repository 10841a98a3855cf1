"""Tensors that are split between processes as DTensors, and sums over those processes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_apda._utils import sum_dtype

PartialSum = Tensor | Sequence[float]  # one block's and one rank's part of a few sums
Quantities = Sequence[Sequence[PartialSum]]  # each is to be added up over blocks and ranks
Totals = Sequence[Sequence[float]]  # one for each of those


def is_distributed(x: Tensor) -> bool:
    return hasattr(x, "device_mesh")  # importing DTensor for isinstance is slow


def whole(x: Any) -> Tensor:
    return x.full_tensor() if is_distributed(x) else x


@dataclass(frozen=True)
class Ranks:
    group: Any = None
    count: int = 1
    device_type: str = "cpu"  # of the tensors that the group can exchange

    @classmethod
    def of(cls, params: Sequence[Any]) -> "Ranks":
        if any(getattr(param, "_fsdp_flattened", False) for param in params):
            raise ValueError(
                "FullyShardedDataParallel (FSDP1) is not supported: it flattens the parameters, "
                "and hides their shapes and their other shards from the optimizer. Use "
                "torch.distributed.fsdp.fully_shard (FSDP2; fsdp_version=2 in Accelerate), or DDP."
            )
        groups = {}
        for param in filter(is_distributed, params):
            split = split_dims(param)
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

    def totals(
        self, quantities: Iterable[Iterable[PartialSum]], device: torch.device
    ) -> list[Sequence[float]]:
        """Add up each quantity's vectors. All together take one all-reduce and one wait."""
        found: list[Any] = [self._local_total(parts, device) for parts in quantities]
        if not (pending := [x for x in found if isinstance(x, Tensor)]):
            return found
        sums = pending[0] if len(pending) == self.count == 1 else torch.cat(pending)
        if self.count > 1:
            sums = sums.to(self.device_type)  # FSDP2's CPU offload leaves the shards off the mesh
            dist.all_reduce(sums, group=self.group)
        values = iter(sums.tolist())
        return [[*islice(values, len(x))] if isinstance(x, Tensor) else x for x in found]

    def _local_total(self, parts: Iterable[PartialSum], device: torch.device) -> PartialSum:
        """Numbers where they are final, and otherwise a tensor."""
        if self.count == 1 and type(parts) is list and len(parts) < 2:  # the usual case, quickly
            only = parts[0] if parts else ()
            if type(only) is tuple:
                return only
        numbers: list[Any] = []
        tensors: list[Any] = []
        for part in parts:
            (tensors if isinstance(part, Tensor) else numbers).append(part)
        summed = numbers[0] if len(numbers) == 1 else [*map(sum, zip(*numbers, strict=True))]
        if not tensors and (not summed or self.count == 1):
            return summed
        dtype = sum_dtype(device)
        if numbers:
            tensors.append(torch.tensor(summed, dtype=dtype, device="cpu"))
        tensors = [part.to(dtype).to(device) for part in tensors]
        return tensors[0] if len(tensors) == 1 else torch.stack(tensors).sum(0)


def split_dims(param: Any) -> list[int]:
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
        size = self.shape[self.axis or 0]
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
