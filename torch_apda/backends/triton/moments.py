"""The kernels' steps in Adam's metric."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_apda.backends.base import Averaging, MomentSums, longest_step
from torch_apda.backends.triton import records
from torch_apda.backends.triton.kernels import moments
from torch_apda.backends.triton.passes import BlockPasses
from torch_apda.backends.triton.records import Handover, Means, Members
from torch_apda.backends.triton.sweeping import sweep
from torch_apda.backends.triton.walk import Walk
from torch_apda.model.packed import PackedVariable
from torch_apda.model.variable import ANCHOR, MEAN_SQUARE

_ADDRESSES_A_VARIANT = 64  # packs whose sizes round up alike share a compiled kernel


class MomentPasses(BlockPasses):
    """A block's passes, with those on its running means."""

    most_moment_sweeps: float = math.inf

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        is_pack = isinstance(self.variable, PackedVariable)
        self.tables = _MemberTables(self.variable, self.walk) if is_pack else None

    def has_moments(self) -> bool:
        """Whether it is one real variable, with no terms other than differences."""
        is_alone = len(self._variables) == 1 and not self.variable.value.is_complex()
        return is_alone and all(tap.is_difference for tap in self.walk.plan.taps)

    def moment_sums(self, members: Sequence[Averaging]) -> Tensor:
        walk, programs = self.walk, self.tables.programs if self.tables else 0
        common, pack = self._by_member(members, ("floor", "square_weight"))
        tally = walk.tally([len(members) * len(MomentSums._fields)], programs)
        numbers = common.floor, common.square_weight, int(bool(self.variable.proximals))
        walk.launch(moments.moment_sums, *self._arrays(), pack, tally, *numbers, programs=programs)
        return tally.totals

    def moment_step(self, members: Sequence[Averaging], sigma: float, sweeps: int) -> None:
        walk, variable, ys = self.walk, self.variable, self._ys()
        common, pack = self._by_member(members, Averaging._fields)
        handover = None
        if ys:
            point, metric = torch.empty_like(variable.value), torch.empty_like(variable.value)
            handover = Handover(point, metric, tuple(map(torch.empty_like, ys)))
        arguments = *self._arrays(), pack, handover, variable.rate, *map(float, common)
        walk.launch(moments.moment_step, *arguments, programs=self.tables.programs if pack else 0)
        if handover:
            scales = [term.scale for term in self._terms]
            data = walk.data(self._coefficients(handover.metric, [None] * len(ys), scales))
            points = walk.planes([variable.value])
            primal = records.Primal((handover.point,), None, points, self._threshold_dual())
            steps = variable.rate, sigma / longest_step(members)
            sweep(walk, data, primal, self._kept(), steps, range(sweeps), handover.duals)

    def _arrays(self) -> tuple[records.Data, records.Primal, Means, tuple[Tensor, ...]]:
        walk, variable = self.walk, self.variable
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
        return self.tables.read(members, needed) if self.tables else (members[0], None)


class _MemberTables:
    """What lets one launch step all of a pack's tensors, with one upload a step at most.

    Gradients move with every backward pass, so their addresses are arguments. The rest is in
    tables on the device, which are sent again only when they are out of date.
    """

    def __init__(self, pack: Any, walk: Walk) -> None:
        self._pack, self._walk = pack, walk
        self._sizes = [member.value.numel() for member in pack.members]
        self.slots = -(-len(self._sizes) // _ADDRESSES_A_VARIANT) * _ADDRESSES_A_VARIANT
        counts = [-(-size // walk.plan.lanes) for size in self._sizes]
        *self._first_programs, self.programs = itertools.accumulate(counts, initial=0)
        self._owners = [row for row, count in enumerate(counts) for _ in range(count)]
        self._addresses: list[int] = []
        self._columns: dict[str, list[float]] = {}

    def read(
        self, members: Sequence[Averaging], needed: Sequence[str]
    ) -> tuple[Averaging, Members]:
        """What all members have in common, and the tables. Only the `needed` fields are right."""
        common, columns = [], {}
        for field, values in zip(Averaging._fields, zip(*members, strict=True), strict=True):
            common.append(values[0] if min(values) == max(values) else 0.0)
            columns[field] = [value - common[-1] for value in values]
        if any(columns[field] != self._columns.get(field) for field in needed):
            self._averagings = self._sent([*zip(*columns.values(), strict=True)], self._walk.dtype)
            self._columns = columns
        values, gradients = ([x.data_ptr() for x in xs] for xs in self._pack.places())
        if not all(values) or not all(gradients):
            raise ValueError(
                "A parameter's or a gradient's memory has been freed. Restore it first."
            )
        if values != self._addresses:
            self._send_places(values)
        # Triton would compile anew for each pattern of addresses that are multiples of 16.
        padded = tuple(
            ~address for address in gradients + gradients[:1] * (self.slots - len(values))
        )
        return Averaging(*common), Members(
            self._owner_table, self._places, self._averagings, padded
        )

    def _send_places(self, addresses: list[int]) -> None:
        bounds = [*itertools.accumulate(self._sizes, initial=0)]
        rows = zip(addresses, bounds, bounds[1:], self._first_programs, strict=False)
        self._places, self._addresses = self._sent([*rows], torch.int64), addresses
        self._owner_table = self._sent(self._owners, torch.int32)

    def _sent(self, numbers: Sequence[Any], dtype: torch.dtype) -> Tensor:
        return torch.tensor(numbers, dtype=dtype, device="cpu").to(self._walk.device)
