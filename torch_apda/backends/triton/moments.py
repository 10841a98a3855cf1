"""The kernels' steps in Adam's metric."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_apda.backends.base import Averaging, MomentSums, longest_step
from torch_apda.backends.triton import records
from torch_apda.backends.triton.kernels import moments
from torch_apda.backends.triton.members import MemberTables
from torch_apda.backends.triton.passes import BlockPasses
from torch_apda.backends.triton.records import Handover, Means, Members
from torch_apda.backends.triton.sweeping import sweep
from torch_apda.backends.triton.walk import Variant
from torch_apda.model.packed import PackedVariable
from torch_apda.model.variable import ANCHOR, MEAN_SQUARE


class MomentPasses(BlockPasses):
    """A block's passes, with those on its running means."""

    most_moment_sweeps: float = math.inf

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        pack = self._variable
        self._tables = MemberTables(pack, self.walk) if isinstance(pack, PackedVariable) else None
        self._programs = self._tables.programs if self._tables else self.walk.tiles

    def variant(self, name: str, *options: bool) -> Variant:
        found, slots = super().variant(name, *options), self._tables.slots if self._tables else 0
        if name not in ("moment_sums", "moment_step"):
            return found
        return found._replace(keeps_gradient=self._variable.keeps_gradient, members=slots)

    def has_moments(self) -> bool:
        """Whether it is one real variable, with no terms other than differences."""
        is_alone = len(self._variables) == 1 and not self._variable.value.is_complex()
        return is_alone and all(tap.is_difference for tap in self.walk.plan.taps)

    def moment_sums(self, members: Sequence[Averaging]) -> Tensor:
        walk, programs = self.walk, self._programs
        common, pack = self._by_member(members, ("floor", "square_weight"))
        tally = walk.tally([len(members) * len(MomentSums._fields)], programs)
        numbers = common.floor, common.square_weight, int(bool(self._variable.proximals))
        walk.launch(moments.moment_sums, *self._arrays(), pack, tally, *numbers, programs=programs)
        return tally.totals

    def moment_step(self, members: Sequence[Averaging], sigma: float, sweeps: int) -> None:
        walk, variable, ys = self.walk, self._variable, self._ys()
        common, pack = self._by_member(members, Averaging._fields)
        handover = None
        if ys:
            point, metric = torch.empty_like(variable.value), torch.empty_like(variable.value)
            handover = Handover(point, metric, tuple(map(torch.empty_like, ys)))
        arguments = *self._arrays(), pack, handover, variable.rate, *map(float, common)
        walk.launch(moments.moment_step, *arguments, programs=self._programs)
        if handover:
            scales = [term.scale for term in self._terms]
            data = walk.data(self._coefficients(handover.metric, [None] * len(ys), scales))
            points = walk.planes([variable.value])
            primal = records.Primal((handover.point,), None, points, self._threshold_dual())
            steps = variable.rate, sigma / longest_step(members)
            sweep(walk, data, primal, self._kept(), steps, range(sweeps), handover.duals)

    def _arrays(self) -> tuple[records.Data, records.Primal, Means, tuple[Tensor, ...]]:
        walk, variable = self.walk, self._variable
        primal = self._moving()
        if not variable.keeps_gradient:
            primal = primal._replace(previous_gradient=None)
        means = (
            variable.mean_gradient,
            variable.buffers[MEAN_SQUARE.key],
            variable.buffers[ANCHOR.key],
        )
        return self._data(), primal, Means(*map(walk.array, means)), self._ys()

    def _by_member(
        self, members: Sequence[Averaging], needed: Sequence[str]
    ) -> tuple[Averaging, Members | None]:
        return self._tables.read(members, needed) if self._tables else (members[0], None)
