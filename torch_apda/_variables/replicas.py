"""Under DDP the ranks have the same gradients, but round and so might decide differently."""

import gc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torch_apda._utils import Indices, sum_dtype


@dataclass(frozen=True)
class Replicas:
    """The ranks that hold copies of the parameters. With no `module`, this one is alone."""

    module: Any = None
    alike: frozenset[int] = frozenset()  # the ids of the parameters that DDP keeps so

    @classmethod
    def of(cls, params: Sequence[Tensor], *, needs_agreement: bool) -> "Replicas":
        """Nothing about a parameter leads to its DDP module, so this searches the heap, once."""
        if not (dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
            return ALONE
        if not any(isinstance(param, torch.nn.Parameter) for param in params):
            return ALONE  # no module holds them, as in `differentiable_solve`
        modules = [x for x in gc.get_objects() if issubclass(type(x), DistributedDataParallel)]
        places = {module: _places(module) for module in modules if hasattr(module, "reducer")}
        holders = [x for param in params for x in places if id(param) in places[x]]
        if not holders:
            return ALONE
        first = holders[0]
        alike: dict[int, int] = {}
        for module in dict.fromkeys(holders):
            if module.process_group is first.process_group:
                alike |= places[module]
        replicas = cls(first, frozenset(alike))
        held = [(alike.get(id(param), -1), *param.shape) for param in params]
        if replicas._agree_on(held):
            return replicas
        # Each rank's optimizer may hold another share of the module's parameters.
        if needs_agreement and replicas._agree_on([x for x in held if x[0] >= 0]):
            raise ValueError(
                "Beside the parameters of DDP, the ranks hold others that differ in number or in "
                "shape. Their step sizes would then differ, and the replicas drift apart. Give "
                "each rank's own parameters an optimizer of their own."
            )
        return ALONE

    def _agree_on(self, numbers: list[Indices]) -> bool:
        code = hash(tuple(numbers)) % 2048
        mean, mean_square = self.averaged([[code, code * code]])[0]
        return abs(mean_square - mean * mean) < 1e-4

    @property
    def _can_talk(self) -> bool:
        """Not once `join()` has been used: a rank with no batches left would not answer."""
        return self.module is not None and not self.module._join_config.enable

    def averaged(self, totals: list[Sequence[float]]) -> list[Sequence[float]]:
        if not (self._can_talk and any(totals)):
            return totals
        device, group = self.module.device, self.module.process_group
        flat = [x for total in totals for x in total]
        summed = torch.tensor(flat, dtype=sum_dtype(device), device=device)
        dist.all_reduce(summed, group=group)
        means = iter((summed / dist.get_world_size(group)).tolist())
        return [[next(means) for _ in total] for total in totals]

    def any(self, flag: bool) -> bool:
        return self.averaged([[float(flag)]])[0][0] > 0

    def broadcast_(self, x: Tensor) -> None:
        """Give every rank the first one's values."""
        if self._can_talk:
            dist.broadcast(x, group=self.module.process_group, group_src=0)

    def share_(self, x: Tensor, params: Sequence[Tensor]) -> None:
        """`broadcast_` the values of these parameters, end to end, except for a rank's own."""
        if not self._can_talk:
            return
        parts = x.view(-1).split([param.numel() for param in params]) if len(params) > 1 else [x]
        own = [part for part, p in zip(parts, params, strict=True) if id(p) not in self.alike]
        if len(own) < len(parts):
            kept = [part.clone() for part in own]
            self.broadcast_(x)
            for part, values in zip(own, kept, strict=True):
                part.copy_(values)

    @property
    def have_equal_losses(self) -> bool:
        """Whether a closure's loss, once `averaged`, is the same on every rank."""
        return self.module is None or self._can_talk


def _places(module: Any) -> dict[int, int]:
    """By id, the index of each parameter whose gradient the module averages."""
    named = enumerate(module.module.named_parameters())
    return {id(x): place for place, (name, x) in named if name not in module.parameters_to_ignore}


ALONE = Replicas()
