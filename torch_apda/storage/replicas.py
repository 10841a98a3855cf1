"""Under DDP the ranks have the same gradients, but round and so might decide differently."""

import gc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torch_apda.utils import sum_dtype


@dataclass(frozen=True)
class Replicas:
    """The ranks that hold copies of the parameters. With no `module`, this one is alone."""

    module: Any = None

    @classmethod
    def of(cls, params: Sequence[Tensor]) -> "Replicas":
        """Nothing about a parameter leads to its DDP module, so this searches the heap, once."""
        if not (dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
            return ALONE
        if not any(isinstance(param, torch.nn.Parameter) for param in params):
            return ALONE  # no module holds them, as in `differentiable_solve`
        modules = [x for x in gc.get_objects() if issubclass(type(x), DistributedDataParallel)]
        for module in (module for module in modules if hasattr(module, "reducer")):
            places = {id(param): place for place, param in enumerate(module.parameters())}
            held = [(places.get(id(param), -1), param.numel()) for param in params]
            if any(place >= 0 for place, _ in held):
                replicas = cls(module)
                # Each rank's optimizer may hold other parameters.
                code = hash(tuple(held)) % 2048
                mean, mean_square = replicas.averaged([[code, code * code]])[0]
                return replicas if abs(mean_square - mean * mean) < 1e-4 else ALONE
        return ALONE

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

    @property
    def have_equal_losses(self) -> bool:
        """Whether a closure's loss, once `averaged`, is the same on every rank."""
        return self.module is None or self._can_talk


ALONE = Replicas()
