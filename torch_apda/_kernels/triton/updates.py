"""A block's updates on the Triton kernels. `checked.py` sees that those can be trusted."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor

from torch_apda._kernels.base import Averaging, MomentSums, longest_step
from torch_apda._kernels.fused import FusedUpdates
from torch_apda._kernels.grid import GridTerm, NoKernel, VariableProx
from torch_apda._kernels.triton import records
from torch_apda._kernels.triton.kernels import moments
from torch_apda._kernels.triton.passes import BlockPasses, TermPasses, sweep
from torch_apda._kernels.triton.planning import walk_over
from torch_apda._kernels.triton.records import Handover, Means, Members
from torch_apda._kernels.triton.walk import Variant, new_like
from torch_apda._variables import ANCHOR, MEAN_SQUARE, PartialSum, Space, Term

_READ_BY_THE_SUMS = [Averaging._fields.index(name) for name in ("floor", "square_weight")]


class MomentPasses(BlockPasses):
    """A block's passes, with those on its running means."""

    most_moment_sweeps: float = math.inf
    _columns: Sequence[Sequence[float]] = ()  # of the table of averagings, as it was last sent

    def variant(self, name: str, *options: bool) -> Variant:
        found, x = super().variant(name, *options), self.variable
        if name.startswith("moment"):
            return found._replace(keeps_gradient=x.keeps_gradient, is_packed=len(x.members) > 1)
        return found

    def has_moments(self) -> bool:
        """Whether it is one real variable, with no terms other than differences."""
        is_alone = len(self._variables) == 1 and not self.variable.value.is_complex()
        is_alone &= not self.prox.groups or self.walk.index_dtype is torch.int32
        return is_alone and all(tap.is_difference for tap in self.walk.plan.taps)

    def moment_sums(self, averagings: Sequence[Averaging]) -> Tensor:
        shared, members = self._members(averagings, _READ_BY_THE_SUMS)
        programs = len(members.owners) if members else 0
        tally = self.walk.tally(len(MomentSums._fields), programs, len(averagings))
        arguments = *self._arrays(), self._ys(), members, tally, shared.floor, shared.square_weight
        self.walk.launch(moments.moment_sums, *arguments, programs=programs)
        return tally.totals

    def moment_step(self, averagings: Sequence[Averaging], sigma: float, sweeps: int) -> None:
        walk, x, ys, arrays = self.walk, self.variable, self._ys(), self._arrays()
        shared, members = self._members(averagings, range(len(Averaging._fields)))
        handover = (
            Handover(new_like(x.value), new_like(x.value), (*map(new_like, ys),)) if ys else None
        )
        arguments = *arrays, ys, members, handover, x.rate, self.prox.delta, *shared
        walk.launch(moments.moment_step, *arguments, programs=len(members.owners) if members else 0)
        if handover:
            data = walk.data(self._coefficients(handover.metric, [None] * len(ys)))
            primal = records.Primal(
                (handover.point,), None, walk.planes([x.value]), self._threshold_dual()
            )
            steps = x.rate, sigma / longest_step(averagings)
            sweep(walk, data, primal, self._kept(), steps, range(sweeps), handover.duals)
        elif (groups := self.prox.groups) and not groups.is_entrywise:
            numbers = self.prox.delta, x.rate * shared.length, shared.floor, shared.recency
            programs = -(-groups.outer * groups.between * walk.plan.group_span // walk.plan.lanes)
            walk.launch(moments.group_step, *arrays, *groups[:-1], *numbers, programs=programs)

    def _arrays(self) -> tuple[records.Data, records.Primal, Means]:
        x, primal = self.variable, self._moving()
        means = x.mean_gradient, x.buffers[MEAN_SQUARE.key], x.buffers[ANCHOR.key]
        primal = primal if x.keeps_gradient else primal._replace(previous_gradient=None)
        return self._data(), primal, Means(*map(self.walk.array, means))

    def _members(
        self, averagings: Sequence[Averaging], needed: Sequence[int]
    ) -> tuple[Averaging, Members | None]:
        """The fields in which all members agree, with zeros for the others; and a pack's tables.

        What the sums read is shared, or is as in the last step: so they need no upload.
        """
        if len(averagings) == 1:
            return Averaging(*map(float, averagings[0])), None
        fields = [*zip(*averagings, strict=True)]
        shared = Averaging(*(float(x[0]) if min(x) == max(x) else 0.0 for x in fields))
        columns = [
            [x - common for x in field] for field, common in zip(fields, shared, strict=True)
        ]
        if not self._columns or any(columns[k] != self._columns[k] for k in needed):
            self._table = self.walk.sent([*zip(*columns, strict=True)], self.walk.dtype)
            self._columns = columns
        return shared, Members._make([*self._places, self._table])

    @cached_property
    def _places(self) -> list[Tensor]:
        """The tables of `Members` that never change."""
        sizes = [member.value.numel() for member in self.variable.members]
        programs = [-(-size // self.walk.plan.lanes) for size in sizes]
        owners = [member for member, count in enumerate(programs) for _ in range(count)]
        tables = owners, [0, *accumulate(sizes)], [0, *accumulate(programs)]
        return [self.walk.sent(table, torch.int32) for table in tables]


class TritonUpdates(FusedUpdates):
    def _term_passes(self, term: Term, on_grid: GridTerm) -> TermPasses:
        like = term.duals[0].value
        inputs = [x.value for x in term.variables] if term.operator.stencil else [like]
        space = Space(on_grid.grid.shape, like.dtype, like.device)
        planes = [x.numel() // space.shape.numel() for x in inputs]
        return TermPasses(on_grid, walk_over(space, planes, [(on_grid, range(len(planes)))]))

    def _block_passes(self, stencils: dict[Term, GridTerm]) -> MomentPasses:
        variable, *fields = variables = self._variables
        if not all(x.is_field for x in fields):
            raise NoKernel("its terms tie several parameters together")
        planes = [x.value.numel() // variable.value.numel() for x in variables]
        terms = [(x, [*map(variables.index, term.variables)]) for term, x in stencils.items()]
        walk = walk_over(Space.of(variable.value), planes, terms, VariableProx(variable))
        return MomentPasses(variables, stencils, self._shrinking_terms, walk)

    def secant(self) -> list[PartialSum]:
        variable, passes = self._variables[0], self._whole
        if variable.is_rounded or not (
            isinstance(passes, MomentPasses) and self._is_ready(passes, "secant")
        ):
            return super().secant()
        return [variable.layout.partial_sum(passes.secant())]
