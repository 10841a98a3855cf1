"""The steps in Adam's metric on many tensors in one launch, if their penalties have no operator.

Gradients move with every backward pass, so their addresses are arguments. The rest is in tables on
the device, which are sent again only when they are out of date.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_apda.backends.base import Averaging, Averagings, MomentSums, MomentUpdates
from torch_apda.backends.triton.groups import GroupPasses
from torch_apda.backends.triton.kernels import moments
from torch_apda.backends.triton.moments import MomentPasses
from torch_apda.backends.triton.planning import walk_over_members
from torch_apda.backends.triton.records import Members, Place
from torch_apda.backends.triton.walk import Variant, is_map, number_of
from torch_apda.model import Variable
from torch_apda.storage import PartialSum
from torch_apda.utils import constant, placed

Calls = list[tuple[MomentUpdates, Averagings]]

_SLOTS_A_VARIANT = 64  # networks whose counts of tensors round up alike share a compiled kernel
_READ_BY_THE_SUMS = [Averaging._fields.index(name) for name in ("floor", "square_weight")]


class MultiTensorPasses:
    def __init__(self, blocks: Sequence[MomentPasses], least_slots: int = 0) -> None:
        """The blocks are all of one `multi_tensor_kind`."""
        self._blocks, self._variables = blocks, [block.variable for block in blocks]
        self.walk = walk_over_members(
            blocks[0].walk.dtype, blocks[0].walk.device, blocks[0].group_span()
        )
        self._sizes = [[member.value.numel() for member in x.members] for x in self._variables]
        self._flat_sizes = [*itertools.chain(*self._sizes)]
        self._programs = [-(-size // self.walk.plan.lanes) for size in self._flat_sizes]
        slots = max(len(self._programs), least_slots)
        self._slots = -(-slots // _SLOTS_A_VARIANT) * _SLOTS_A_VARIANT
        self._groups = GroupPasses(self.walk, blocks) if self.walk.plan.group_span else None
        self._addresses: Any = None
        self._columns: list[tuple[float, ...]] = []

    def variant(self, name: str) -> Variant:
        keeps_gradient = self._variables[0].keeps_gradient
        return self.walk.variant([])._replace(keeps_gradient=keeps_gradient, members=self._slots)

    def moment_sums(self, averagings: Averagings) -> list[PartialSum]:
        walk, width, programs = self.walk, len(MomentSums._fields), sum(self._programs)
        shared, members = self._members(averagings, is_for_step=False)
        tally = walk.tally([len(self._programs) * width], programs)
        arguments = walk.data([]), None, None, (), members, tally
        numbers = shared.floor, shared.square_weight
        walk.launch(moments.moment_sums, *arguments, *numbers, programs=programs)
        totals = tally.totals.split([len(sizes) * width for sizes in self._sizes])
        return [x.layout.partial_sum(sums) for x, sums in zip(self._variables, totals, strict=True)]

    def moment_step(self, averagings: Averagings, sigma: float, sweeps: int) -> None:
        walk, (shared, members) = self.walk, self._members(averagings, is_for_step=True)
        arguments = walk.data([]), None, None, (), members, None, 1.0, *shared
        walk.launch(moments.moment_step, *arguments, programs=sum(self._programs))
        if self._groups:
            self._groups.step(shared, members)

    def _members(self, averagings: Averagings, is_for_step: bool) -> tuple[Averaging, Members]:
        """The fields in which all members agree, with zeros for the others; and the tables."""
        located = [variable.places() for variable in self._variables]
        values, gradients = (
            self._addresses_of([*itertools.chain(*x)]) for x in zip(*located, strict=True)
        )
        self._send_places(values)
        shared = self._send_numbers(averagings, is_for_step)
        gradients += gradients[:1] * (self._slots - len(gradients))
        # Triton would compile anew for each pattern of addresses that are multiples of 16.
        complements = tuple(~address for address in gradients)
        return shared, Members(self._owners, self._places, self._numbers, complements)

    def _addresses_of(self, xs: Sequence[Tensor]) -> list[int]:
        """A kernel checks no address, so this does."""
        device = self.walk.device
        for x, size in zip(xs, self._flat_sizes, strict=True):
            if x.numel() != size or x.device != device or not x.untyped_storage().nbytes():
                raise ValueError(
                    f"A parameter of {size} entries on {device} has a gradient of shape "
                    f"{tuple(x.shape)} on {x.device}, or one of the two has no memory. After "
                    "changing a parameter, take its gradient anew."
                )
        return [x.data_ptr() for x in xs]

    def _send_places(self, values: list[int]) -> None:
        # The factors are kept, since the table has only their addresses.
        self._factors = [[*map(self._factor, block.prox.coefficients())] for block in self._blocks]
        by_block = [
            [0 if x is None else x.data_ptr() for x in (*block.buffers(), *factors)]
            for block, factors in zip(self._blocks, self._factors, strict=True)
        ]
        if (values, by_block) == self._addresses:
            return
        rows: list[Place] = []
        first_program = 0
        for variable, sizes, addresses in zip(self._variables, self._sizes, by_block, strict=True):
            for start, size in zip(itertools.accumulate(sizes, initial=0), sizes, strict=False):
                extent = start, size, first_program, int(bool(variable.proximals))
                first_program += self._programs[len(rows)]
                rows.append(Place._make([values[len(rows)], *addresses, *extent]))
        owners = [row for row, count in enumerate(self._programs) for _ in range(count)]
        self._owners, self._places = (
            self.walk.sent(owners, torch.int32),
            self.walk.sent(rows, torch.int64),
        )
        self._addresses = values, by_block

    def _factor(self, coefficient: Any) -> Tensor:
        """The part of a bound or a threshold that is on the device."""
        walk = self.walk
        if is_map(coefficient) and coefficient.data.numel() == 1:  # else `GroupPasses` has it
            return placed(coefficient.data, walk.dtype, walk.device).resolve_neg()
        return constant((1.0,), walk.dtype, walk.device)

    def _send_numbers(self, averagings: Averagings, is_for_step: bool) -> Averaging:
        """What the sums read is shared, or is as in the last step: so they need no upload."""
        rows: list[tuple[float, ...]] = []
        for block, variable in zip(self._blocks, self._variables, strict=True):
            prox = [*map(number_of, block.prox.coefficients())]
            rows += [(x.length * variable.rate, *x[1:], *prox) for x in averagings[variable]]
        columns, shared = [*zip(*rows, strict=True)], [0.0] * len(Averaging._fields)
        for field, column in enumerate(columns[: len(shared)]):
            if min(column) == max(column):
                shared[field], columns[field] = float(column[0]), (0.0,) * len(rows)
        needed = range(len(columns)) if is_for_step else _READ_BY_THE_SUMS
        if not self._columns or any(columns[field] != self._columns[field] for field in needed):
            self._numbers = self.walk.sent([*zip(*columns, strict=True)], self.walk.dtype)
            self._columns = columns
        return Averaging(*shared)


class InTurn:
    """The same steps, by each variable's own updates."""

    def __init__(self, parts: Sequence[MomentUpdates], variables: Sequence[Variable]) -> None:
        self.parts, self._variables = parts, variables

    def moment_sums(self, averagings: Averagings) -> list[PartialSum]:
        calls = self._calls("moment_sums", averagings)
        return [sums for updates, own in calls for sums in updates.moment_sums(own)]

    def moment_step(self, averagings: Averagings, sigma: float, sweeps: int) -> None:
        for updates, own in self._calls("moment_step", averagings):
            updates.moment_step(own, sigma, sweeps)

    def _calls(self, name: str, averagings: Averagings) -> Calls:
        pairs = zip(self.parts, self._variables, strict=True)
        return [(part, {variable: averagings[variable]}) for part, variable in pairs]
