"""Two unlike miniatures that fill one multi-tensor launch."""

from torch import Tensor

from torch_apda.backends.base import Averagings, MomentUpdates
from torch_apda.backends.triton.miniature import Miniature
from torch_apda.backends.triton.multi_tensor import MultiTensorPasses
from torch_apda.backends.triton.planning import walk_over
from torch_apda.backends.triton.walk import Variant, Walk
from torch_apda.storage.ranks import PartialSum


class MiniatureNetwork:
    """A pack under a box and L1, with settings on the host and the device; and a pack with none."""

    def __init__(self, model: Walk, variant: Variant, is_fused: bool) -> None:
        self.is_fused = is_fused
        penalised = variant._replace(
            members=variant.members - 2, maps=(True, False, True), has_threshold_dual=True
        )
        self._blocks = [
            Miniature(model, penalised, is_fused),
            Miniature(walk_over(model.space), variant._replace(members=2), is_fused),
        ]
        self.variables = [block.variables[0] for block in self._blocks]
        self.variables[1].rate = 0.4
        self.updates: MomentUpdates = self
        if is_fused:
            self.updates = MultiTensorPasses([x.updates.moment_passes for x in self._blocks])

    def state(self) -> list[Tensor]:
        return [x for block in self._blocks for x in block.state()]

    def moment_sums(self, averagings: Averagings) -> list[PartialSum]:
        pairs = zip(self._blocks, self.variables, strict=True)
        return [block.updates.moment_sums({x: averagings[x]})[0] for block, x in pairs]

    def moment_step(self, averagings: Averagings, sigma: float, sweeps: int) -> None:
        for block, x in zip(self._blocks, self.variables, strict=True):
            block.updates.moment_step({x: averagings[x]}, sigma, sweeps)
