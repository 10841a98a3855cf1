"""The processes that split the parameters between them, and sums over them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_apda.utils import sum_dtype

PartialSum = Tensor | Sequence[float]  # one block's and one rank's part of a few sums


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
