"""What lets one launch step all of a pack's tensors, with one upload a step at most.

Gradients move with every backward pass, so their addresses are arguments. The rest is in tables on
the device, which are sent again only when they are out of date.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_apda.backends.base import Averaging
from torch_apda.backends.triton.records import Members
from torch_apda.backends.triton.walk import Walk
from torch_apda.model.packed import PackedVariable

_SLOTS_A_VARIANT = 64  # packs whose sizes round up alike share a compiled kernel


class MemberTables:
    def __init__(self, pack: PackedVariable, walk: Walk) -> None:
        self._pack, self._walk = pack, walk
        self._sizes = [member.value.numel() for member in pack.members]
        self.slots = -(-len(self._sizes) // _SLOTS_A_VARIANT) * _SLOTS_A_VARIANT
        self._programs = [-(-size // walk.plan.lanes) for size in self._sizes]
        self.programs = sum(self._programs)
        self._addresses: list[int] = []
        self._columns: dict[str, list[float]] = {}

    def read(
        self, members: Sequence[Averaging], needed: Sequence[str]
    ) -> tuple[Averaging, Members]:
        """What all members have in common, and the tables. Only the `needed` fields are right."""
        values, gradients = ([x.data_ptr() for x in xs] for xs in self._pack.places())
        if not all(values + gradients):
            raise ValueError("A parameter or a gradient has no memory. Restore it before the step.")
        if values != self._addresses:
            self._send_places(values)
        common = self._send_averagings(members, needed)
        gradients += gradients[:1] * (self.slots - len(gradients))
        # Triton would compile anew for each pattern of addresses that are multiples of 16.
        complements = tuple(~address for address in gradients)
        return common, Members(self._owners, self._places, self._averagings, complements)

    def _send_places(self, addresses: list[int]) -> None:
        bounds = [*itertools.accumulate(self._sizes, initial=0)]
        first_programs = itertools.accumulate(self._programs, initial=0)
        rows = zip(addresses, bounds, bounds[1:], first_programs, strict=False)
        owners = [row for row, count in enumerate(self._programs) for _ in range(count)]
        self._owners, self._places = (
            self._sent(owners, torch.int32),
            self._sent([*rows], torch.int64),
        )
        self._addresses = addresses

    def _send_averagings(self, members: Sequence[Averaging], needed: Sequence[str]) -> Averaging:
        """A field in which all members agree is left out of the table, and returned."""
        common, columns = [], {}
        for field, values in zip(Averaging._fields, zip(*members, strict=True), strict=True):
            common.append(values[0] if min(values) == max(values) else 0.0)
            columns[field] = [value - common[-1] for value in values]
        if any(columns[field] != self._columns.get(field) for field in needed):
            self._averagings = self._sent([*zip(*columns.values(), strict=True)], self._walk.dtype)
            self._columns = columns
        return Averaging(*common)

    def _sent(self, numbers: Sequence[Any], dtype: torch.dtype) -> Tensor:
        """A blocking copy would wait for all that the device has been given."""
        with torch.inference_mode(False):
            table = torch.tensor(numbers, dtype=dtype, device="cpu")
            return table.to(self._walk.device, non_blocking=True)
