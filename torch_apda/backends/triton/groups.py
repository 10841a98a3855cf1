"""The launch that finishes a multi-tensor step under group lasso."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_apda.backends.base import Averaging
from torch_apda.backends.fused.grid import Coefficient
from torch_apda.backends.triton.kernels import groups
from torch_apda.backends.triton.moments import MomentPasses
from torch_apda.backends.triton.records import Groupings, GroupPlace, Members
from torch_apda.backends.triton.walk import Walk
from torch_apda.utils import constant, placed


class GroupPasses:
    def __init__(self, walk: Walk, blocks: Sequence[MomentPasses]) -> None:
        self._walk, self._blocks = walk, blocks
        self._addresses: list[int] = []

    def step(self, shared: Averaging, members: Members) -> None:
        # They are kept, since the table has only their addresses.
        self._weights = [self._weights_of(block) for block in self._blocks]
        if (addresses := [x.data_ptr() for x in self._weights]) != self._addresses:
            self._send_places()
            self._addresses = addresses
        deltas = [Coefficient(x.prox.delta) for x in self._blocks for _ in x.variable.members]
        numbers = shared.length, shared.floor, shared.recency
        arguments = self._walk.data(deltas), members, self._groupings, *numbers
        self._walk.launch(groups.group_step, *arguments, programs=len(self._groupings.owners))

    def _weights_of(self, block: MomentPasses) -> Tensor:
        walk, weight = self._walk, block.prox.coefficients()[-1].data
        if isinstance(weight, Tensor) and weight.numel() > 1:
            return placed(weight, walk.dtype, walk.device).resolve_neg().contiguous()
        return constant((1.0,), walk.dtype, walk.device)

    def _send_places(self) -> None:
        walk, owners, places = self._walk, list[int](), list[GroupPlace]()
        groups_a_program = walk.plan.lanes // walk.plan.group_span
        for block, weights in zip(self._blocks, self._weights, strict=True):
            assert block.prox.groups
            _, rows, between, columns, _ = block.prox.groups
            for member in block.variable.members:  # there are several only if it is entrywise
                count = member.value.numel() // (rows * columns)
                weighting = weights.data_ptr(), int(weights.numel() > 1)
                places.append(GroupPlace(rows, between, columns, count, *weighting, len(owners)))
                owners += [len(places) - 1] * -(-count // groups_a_program)
        self._groupings = Groupings(walk.sent(owners, torch.int32), walk.sent(places, torch.int64))
