"""The assembled problem: whether it still matches the optimizer, and its sums over all blocks."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, cast

import torch
from torch import Tensor

from torch_apda._problem.assembly import Assembly, Group, Groups, Needs, State
from torch_apda._problem.block import Block, Blocks, Stage, stacked_norm
from torch_apda._problem.fingerprint import Fingerprint
from torch_apda._problem.shapes import image_axes, roles
from torch_apda._utils import Axes, ComparingOnce, full_precision, is_coarse
from torch_apda._variables import (
    ALONE,
    METRIC,
    Buffer,
    LooseBuffer,
    PackedVariable,
    PartialSum,
    Totals,
    Variable,
)
from torch_apda.functions import Box, Norm
from torch_apda.functions.indicators import within_rounding
from torch_apda.operators.base import spatial_axes_of


class Problem(Assembly):
    def __init__(
        self,
        groups: Groups,
        state: State,
        needs: Needs,
        fused: bool | None = None,
        cache: dict[Any, Any] | None = None,
    ) -> None:
        """Tensors in `state` are taken over where they fit. `cache` is an earlier problem's."""
        params = [param for group in groups for param in group["params"]]
        self._device_types = {param.device.type for param in params}
        self.groups = groups
        self.replicas = ALONE  # but for the calls that every rank makes, such as a step
        self.device = params[0].device if params else torch.device("cpu")
        with self.exact_arithmetic(), torch.inference_mode(False), torch.no_grad(), ComparingOnce():
            super().__init__(groups, state, needs, fused, cache or {})
            self.state = {param: store.entries for param, store in self.stores.items()}
            self.fingerprint = Fingerprint([*dict.fromkeys(self.regularizers)], self.dormant)
            self.watched = [bound for bound in self.operators if bound.watch is not None]
            self.refresh_norms()
            for buffer in needs.on_demand:
                if isinstance(buffer, LooseBuffer):
                    self._take_over(buffer)
                elif any(buffer.key in store.old for store in self.stores.values()):
                    self.allocate(buffer)
            # A prox may have been changed to one that couples entries, which must have one step.
            for x in (x for x in self.variables if METRIC.key in x.buffers and x.coupled_axes()):
                x.buffers[METRIC.key].copy_(x.pooled(x.buffers[METRIC.key], torch.amin))
            self.use_metric()
        for store in self.stores.values():
            store.old.clear()
        packed = {block for pack in self.packs for block in pack.members}
        self.schedule = [*self.packs, *(block for block in self.blocks if block not in packed)]
        self.duals = [dual for term in self.terms for dual in term.duals]
        # Whether iterates may violate a term, which the objective then leaves out.
        self.has_soft_sets = any(
            dual.regularizer._is_set or (dual.regularizer._has_domain() and not term.shrinks)
            for term in self.terms
            for dual in term.duals
        )
        self.constrained = any(variable.proximals for variable in self.variables)
        devices = {variable.space.device for variable in self.variables}
        self.is_in_one_place = len(devices) <= 1 and self.ranks.count == 1
        if needs.has_history and not self.is_in_one_place:
            raise ValueError(
                "history_size needs all the parameters on one device, and none of them sharded. "
                "Leave it out, or pass 0."
            )
        self.roundoff = max((block.roundoff for block in self.blocks), default=0.0)
        dtypes = {variable.space.dtype for variable in self.variables}
        self.storage_roundoff = max((torch.finfo(dtype).eps / 2 for dtype in dtypes), default=0.0)
        working = {variable.value.dtype.to_real() for variable in self.variables}
        self.narrowest = torch.float32 if torch.float32 in working else torch.float64
        self._spatial_axes: dict[Variable, Axes] = {}
        for term in self.terms:
            x = term.variables[0]
            if axes := spatial_axes_of(term):
                self._spatial_axes[x] = tuple(sorted({*axes, *self.spatial_axes(x)}))
        self.roles = roles(self.variables, self.spatial_axes)
        self.is_network = any(role.is_layer for role in self.roles.values())
        self.has_images = any(len(self.image_axes(x)) > 1 for x in self.variables)
        self._trivial: dict[Block, bool] = {}
        self.fingerprint.take(groups, self.state)

    @property
    def fused(self) -> bool:
        """It changes if a GPU's kernel fails its check."""
        return not any(block.updates.missing_kernel for block in (*self.blocks, *self.packs))

    def refresh_norms(self) -> None:
        """Derive the terms' and blocks' norms from the operators' bounds."""
        for terms, operators in self._alike:  # a penalty is one operator on all its parameters
            norm = max((bound.norm for bound in operators), default=0.0) or 1.0
            for term in terms:
                term.norm = norm
        swept = [term.norm for term in self.terms if not term.shrinks]
        largest = max(swept or [term.norm for term in self.terms], default=0.0)
        for term in self.terms:
            term.scale = (largest / term.norm) ** 2
        for pack in self.packs:
            for term, model in zip(pack.terms, pack.members[0].terms, strict=True):
                term.norm, term.scale = model.norm, model.scale
        for block in (*self.blocks, *self.packs):
            block.norm = stacked_norm(block.variables, block.dual_terms)
        self.norm = max((block.norm for block in self.blocks), default=0.0)

    def follow_operators(self, readings: Totals) -> None:
        """Bring the norms up to date, given a `reading` of each of the `watched` operators."""
        pairs = zip(self.watched, readings, strict=True)
        if sum(bound.follow(reading) for bound, reading in pairs):
            self.refresh_norms()

    def make_feasible(self, variables: Iterable[Variable]) -> None:
        """Project them now, since the loss may be undefined outside the constraint."""
        with self.exact_arithmetic():
            for variable in variables:
                if variable.proximals and variable.parameter.requires_grad:
                    variable.read_value()
                    if not _is_feasible(variable):
                        variable.place(variable.value)

    def largest_units(self, indices: Sequence[int]) -> list[Variable]:
        """The variables for these parameters, packed where a whole pack is among them."""
        wanted, units = set(indices), []
        for block in self.schedule:
            for variable in block.variables:
                members = [member for member in variable.members if member.index in wanted]
                if not variable.is_field:
                    units += [variable] if len(members) == len(variable.members) else members
        return units

    def started_parameters(self) -> list[Variable]:
        return [x for b in self.blocks if b.has_started() for x in b.variables if not x.is_field]

    def spatial_axes(self, variable: Variable) -> Axes:
        """The axes along which a penalty ties the variable's neighbouring entries together."""
        return self._spatial_axes.get(variable, ())

    def image_axes(self, variable: Variable) -> Axes:
        """Neither a network's tensors nor a pack are guessed to be images."""
        spatial = self.spatial_axes(variable)
        may_be = spatial or (len(variable.members) == 1 and not self.is_network)
        return image_axes(variable.space.shape, spatial, self.entries) if may_be else ()

    def allocate(self, buffer: Buffer) -> None:
        """Give each parameter one of the buffers that are needed on demand, unless it has it."""
        key = buffer.key
        lacking = [x for x in self.variables if key not in x.buffers and not x.is_field]
        if not lacking:
            return
        with torch.inference_mode(False), torch.no_grad():
            for pack in self.packs:
                cast(PackedVariable, pack.variables[0]).add_buffer(buffer)
            for variable in lacking:
                variable.buffers.store.on_demand.add(key)
                if key not in variable.buffers:
                    variable.buffers.add(buffer)
        self.fingerprint.take(self.groups, self.state)

    def keep(self, variable: Variable, buffer: LooseBuffer, values: Tensor) -> None:
        buffers = variable.members[0].buffers
        with torch.inference_mode(False):
            values = values.clone() if values.is_inference() else values
        buffers[buffer.key] = buffers.store.entries[buffer.key] = values
        buffers.store.on_demand.add(buffer.key)
        self.fingerprint.take(self.groups, self.state)

    def _take_over(self, buffer: LooseBuffer) -> None:
        for x in self.variables:
            if (old := x.buffers.store.old.pop(buffer.key, None)) is not None:
                dtype = x.value.dtype if old.is_complex() else x.value.dtype.to_real()
                self.keep(x, buffer, old.to(dtype).to(x.value.device))

    def release(self, *buffers: Buffer) -> None:
        for block in (*self.blocks, *self.packs):
            for variable in block.variables:
                for buffer in buffers:
                    variable.buffers.remove(buffer.key)
        self.fingerprint.take(self.groups, self.state)

    def use_metric(self) -> None:
        """Put the `METRIC` buffers into effect, or their absence, and empty `derived`."""
        self.derived: dict[Any, Any] = {}  # from the state, and good until the metric changes
        for block in (*self.blocks, *self.packs):
            holders = [x for x in block.variables if METRIC.key in x.buffers]
            block.set_metric({variable: variable.buffers[METRIC.key] for variable in holders})

    def exact_arithmetic(self) -> AbstractContextManager[Any]:
        """Switch off autograd, autocast and TF32, whatever the caller has on."""
        if is_coarse(self._device_types):
            return self._in_full_precision()
        return torch.no_grad()  # alone it costs half as much, which shows in a small step

    @contextmanager
    def _in_full_precision(self) -> Iterator[None]:
        with full_precision(*self._device_types), torch.no_grad():
            yield

    def read(self) -> Blocks:
        """Fetch values and gradients, and return the blocks that have any.

        A block without gradients is skipped, as in `torch.optim`. But if it has never had one, and
        zero is not a minimiser of its penalties, it is a problem with no smooth term.
        """
        active: Blocks = []
        for block in self.schedule:
            pack = block.variables[0]
            if isinstance(pack, PackedVariable):
                active += [block] if pack.is_whole() else filter(self._takes_part, block.members)
            elif self._takes_part(block):
                active.append(block)
        for block in active:
            for variable in block.variables:
                variable.read()
        return active

    def _takes_part(self, block: Block) -> bool:
        if block.has_gradient():
            return True
        return block.history.stage != Stage.WITH_LOSS and not self._is_trivial(block)

    def _is_trivial(self, block: Block) -> bool:
        if block not in self._trivial:
            held, duals = block.variables, [dual for term in block.terms for dual in term.duals]
            with self.exact_arithmetic():
                proxes: list[Any] = [(x.constraint.prox, x.value) for x in held if x.constraint]
                proxes += [(dual.regularizer.prox_conjugate, dual.value) for dual in duals]
                moved = [prox(torch.zeros_like(x), 1.0) for prox, x in proxes]
                self._trivial[block] = not any(self.total([[float(any(map(torch.any, moved)))]]))
        return self._trivial[block]

    def total(self, parts: Iterable[PartialSum]) -> Sequence[float]:
        """Add vectors of equal length over blocks and ranks."""
        return self.totals(parts)[0]

    def totals(self, *quantities: Iterable[PartialSum]) -> list[Sequence[float]]:
        """The `total` of each. Together they take one all-reduce and one wait for the device."""
        totals = self.ranks.totals(quantities, self.device)
        return totals if self.replicas is ALONE else self.replicas.averaged(totals)


def _is_feasible(variable: Variable) -> bool:
    """A second projection onto a simplex or a ball moves by rounding, which would spoil a resume.

    All ranks find the same wherever a projection makes them communicate.
    """
    x, nearest = variable.value, variable.project(variable.value)
    if any(part.gathers for part in variable.proximals):
        x, nearest = map(variable.layout.gathered, (x, nearest))
    if torch.equal(x, nearest):
        return True
    if all(isinstance(part.regularizer, Box | Norm) for part in variable.proximals):
        return False
    has_wrong_sign = not x.is_complex() and bool(((x < 0) & (nearest >= 0)).any())  # for a log
    return not has_wrong_sign and bool(within_rounding(x, nearest, variable.space.dtype))


def group_name(groups: Sequence[Group], group: Group) -> str:
    """For messages."""
    index = next(k for k, other in enumerate(groups) if other is group)
    return f"param group {group.get('name', index)!r}"


def set_rates(variables: Iterable[Variable], fetched: dict[int, float]) -> bool:
    """Read each group's `lr`, from `fetched` if it is there. Return whether any takes a step."""
    moves = False
    for variable in variables:
        rate: Any = fetched.get(id(variable.group), variable.group["lr"])
        variable.rate = 0.0 if variable.is_frozen else float(rate)
        if not 0 <= variable.rate < math.inf:
            raise ValueError(f"lr must be a finite non-negative number, got {variable.rate}.")
        moves = moves or variable.rate > 0 or variable.takes_adams_step
    return moves
