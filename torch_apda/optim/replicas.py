"""Under DDP the ranks share their gradients but not their losses, and must still decide alike."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from torch_apda.storage.ranks import PartialSum
from torch_apda.utils.numbers import sum_dtype


class Replicas:
    """The DDP module that the closure runs, if any. Nothing about a parameter gives it away."""

    def __init__(self) -> None:
        self._has_looked = False
        self._module: Any = None

    def watching(self) -> AbstractContextManager[Any]:
        """Look for the module during the first closure, if there are other processes."""
        if self._has_looked or not (dist.is_available() and dist.is_initialized()):
            return nullcontext()
        self._has_looked = True
        return nn.modules.module.register_module_forward_pre_hook(self._note)

    def _note(self, module: nn.Module, _: Any) -> None:
        if isinstance(module, nn.parallel.DistributedDataParallel):
            self._module = module

    def total(self, part: PartialSum) -> PartialSum:
        if self._module is None:
            return part
        device = self._module.device
        total = torch.as_tensor(part, dtype=sum_dtype(device), device=device)
        dist.all_reduce(total, group=self._module.process_group)
        return total

    def mean(self, value: float) -> PartialSum:
        count = 1 if self._module is None else dist.get_world_size(self._module.process_group)
        return self.total([value / count])
