"""The assembled problem: whether it still matches the optimizer, and its sums over all blocks."""

import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_apda.model.variable import REAL_BUFFERS, Variable
from torch_apda.operators.base import spatial_axes_of, version_of
from torch_apda.problem.assembly import PARTS, Assembly, Group, Needs
from torch_apda.problem.block import STARTED_WITH_LOSS, Block, Share, stacked_norm
from torch_apda.problem.packing import PackedVariable
from torch_apda.storage.layout import is_distributed
from torch_apda.utils.numbers import sum_dtype

State = dict[Tensor, Any]

# Buffers that exist only while some way of choosing steps has a use for them.
ON_DEMAND = (
    "metric",
    "resume",
    "response",
    "origin",
    "correlation",
    "mean_gradient",
    "mean_square",
)

_parts_of = operator.itemgetter(*PARTS)


def _address(x: Any) -> int:
    x = x._local_tensor if is_distributed(x) else x
    return x.data_ptr() if isinstance(x, Tensor) else 0


class Problem:
    def __init__(
        self, groups: list[Group], state: State, needs: Needs, cache: dict[Any, Any]
    ) -> None:
        params = [param for group in groups for param in group["params"]]
        self._device_types = {param.device.type for param in params}
        self.needs, self.groups = needs, groups
        self.device = params[0].device if params else torch.device("cpu")
        with self.exact_arithmetic(), torch.inference_mode(False), torch.no_grad():
            built = Assembly(groups, state, needs, cache)
            self.variables, self.terms, self.blocks = built.variables, built.terms, built.blocks
            self.packs, self.stores, self._alike = built.packs, built.stores, built.alike
            self.ranks, self.cache, self.signatures = built.ranks, built.cache, built.signatures
            self.state = {param: store.entries for param, store in self.stores.items()}
            self._settings = [(part, part._tensors()) for part in dict.fromkeys(built.regularizers)]
            self._dormant = built.dormant
            self.watched = [bound for bound in built.operators if bound.watch is not None]
            self.refresh_norms()
            for name in ON_DEMAND:
                if name not in needs.primal and any(name in s.old for s in self.stores.values()):
                    self.allocate(name)
            self.use_metric()
        for store in self.stores.values():
            store.old.clear()
        packed = {block for pack in self.packs for block in pack.members}
        self._schedule = [*self.packs, *(block for block in self.blocks if block not in packed)]
        self.duals = [dual for term in self.terms for dual in term.duals]
        self.fused = all(block.fused for block in self.blocks)
        self._is_all_kernels = all(block.is_all_kernels for block in self.blocks)
        self.constrained = any(own.proximals for own in self.variables)
        self.entries = sum(own.space.shape.numel() for own in self.variables if not own.is_field)
        self.roundoff = max((block.roundoff for block in self.blocks), default=0.0)
        dtypes = {own.space.dtype for own in self.variables}
        self.storage_roundoff = max((torch.finfo(dtype).eps / 2 for dtype in dtypes), default=0.0)
        self._spatial_axes = {
            term.variables[0]: axes
            for term in self.terms
            if (axes := spatial_axes_of(term.module, len(term.variables[0].space.shape)))
        }
        self._trivial: dict[Block, bool] = {}
        self._known = self._fingerprint(groups, self.state)

    def _fingerprint(self, groups: list[Group], state: State) -> tuple[list[Any], list[Any]]:
        """All that the set-up relies on: objects that must stay the same, and values equal."""
        objects: list[Any] = []
        values: list[Any] = []
        for group in groups:
            objects += group, *_parts_of(group)
            if isinstance(group["penalties"], list):
                objects += group["penalties"]
            for param in group["params"]:
                entries = state.get(param)
                objects += param, entries
                if entries:
                    values += _address(param), param.dtype, param.shape, param.stride()
                    for entry in entries.values():
                        if type(entry) is not int:
                            objects.append(entry)
                            values.append(
                                entry.data_ptr() if type(entry) is Tensor else _address(entry)
                            )
        for part, tensors in self._settings:
            values.append(part.revision)
            for x in tensors:
                values += version_of(x), _address(x)
        for param in self._dormant:
            values += is_lazy(param), param.requires_grad, is_lazy(param) or param.grad is None
        return objects, values

    def is_current(self, groups: list[Group], state: State) -> bool:
        """The one rule for when to set up again: whenever the fingerprint has changed."""
        (objects, values), (known_objects, known_values) = (
            self._fingerprint(groups, state),
            self._known,
        )
        return (
            values == known_values
            and len(objects) == len(known_objects)
            and all(map(operator.is_, objects, known_objects))
        )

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

    def follow_operators(self, readings: Sequence[Sequence[float]]) -> None:
        """Bring the norms up to date, given a `reading` of each of the `watched` operators."""
        with self.exact_arithmetic():
            pairs = zip(self.watched, readings, strict=True)
            if sum(bound.follow(reading) for bound, reading in pairs):
                self.refresh_norms()

    def largest_units(self, indices: Sequence[int]) -> list[Variable]:
        """The variables for these parameters, packed where a whole pack is among them."""
        wanted, units = set(indices), []
        for block in self._schedule:
            for own in block.variables:
                members = [member for member in own.members if member.index in wanted]
                if not own.is_field:
                    units += [own] if len(members) == len(own.members) else members
        return units

    def spatial_axes(self, variable: Variable) -> tuple[int, ...]:
        """The axes along which a penalty ties the variable's neighbouring entries together."""
        return self._spatial_axes.get(variable, ())

    def allocate(self, name: str) -> None:
        """Give every variable the buffer `name`, one of `ON_DEMAND`, unless it has it."""
        real = name in REAL_BUFFERS
        fresh = [own for own in self.variables if name not in own.buffers and not own.is_field]
        with torch.inference_mode(False), torch.no_grad():
            firsts = [pack.variables[0] for pack in self.packs if fresh]
            packed = [own for own in firsts if isinstance(own, PackedVariable)]
            # A pack with nothing saved takes one allocation, not one for each member.
            blank = [own for own in packed if not any(m.buffers.holds(name) for m in own.members)]
            members = {member for own in blank for member in own.members}
            for own in (*fresh, *packed):
                is_new = not own.buffers.holds(name)
                own.buffers.store.on_demand.add(own.buffers.key(name))
                if own not in members:
                    buffer = own.buffers.add(name, real=real)
                    if name == "metric" and is_new:
                        buffer.fill_(1)
            for own in packed:
                own.share_out(name, keep=own not in blank)
        if fresh and hasattr(self, "_known"):
            self._known = self._fingerprint(self.groups, self.state)

    def release(self, *names: str) -> None:
        for block in (*self.blocks, *self.packs):
            for own in block.variables:
                for name in names:
                    own.buffers.remove(name)
        self._known = self._fingerprint(self.groups, self.state)

    def use_metric(self) -> None:
        """Put the `metric` buffers into effect, or their absence."""
        for block in (*self.blocks, *self.packs):
            block.set_metric(
                {own: own.buffers["metric"] for own in block.variables if "metric" in own.buffers}
            )

    @contextmanager
    def exact_arithmetic(self) -> Iterator[None]:
        """Switch off autograd and autocast, whatever the caller has on."""
        with ExitStack() as stack, torch.no_grad():
            for kind in filter(torch.amp.is_autocast_available, self._device_types):
                if torch.is_autocast_enabled(kind):
                    stack.enter_context(torch.autocast(kind, enabled=False))
            yield

    def step_context(self) -> Any:
        """`exact_arithmetic`, unless the kernels do all the work and spare its cost."""
        return nullcontext() if self._is_all_kernels else self.exact_arithmetic()

    def read(self) -> list[Block]:
        """Fetch values and gradients, and return the blocks that have any.

        A block without gradients is skipped, as in `torch.optim`. But if it has never had one, and
        zero is not a minimiser of its penalties, it is a problem with no smooth term.
        """
        active: list[Block] = []
        for block in self._schedule:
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
        return block.counters["started"] != STARTED_WITH_LOSS and not self._is_trivial(block)

    def _is_trivial(self, block: Block) -> bool:
        if block not in self._trivial:
            with self.exact_arithmetic():
                moved = [
                    own.constraint.prox(torch.zeros_like(own.value), 1.0)
                    for own in block.variables
                    if own.constraint is not None
                ]
                moved += [
                    dual.regularizer.prox_conjugate(torch.zeros_like(dual.value), 1.0)
                    for term in block.terms
                    for dual in term.duals
                ]
                self._trivial[block] = not any(self.total([[float(any(map(torch.any, moved)))]]))
        return self._trivial[block]

    def total(self, shares: Iterable[Share]) -> Sequence[float]:
        """Add vectors of equal length over blocks and ranks."""
        return self.totals(shares)[0]

    def totals(self, *quantities: Iterable[Share]) -> list[Sequence[float]]:
        """The `total` of each. Together they take one all-reduce and one wait for the device."""
        results: list[Any] = []
        waiting: list[tuple[int, Tensor]] = []
        is_alone = self.ranks.count == 1
        for shares in quantities:
            if is_alone and type(shares) is list and len(shares) < 2:  # the usual case, quickly
                only = shares[0] if shares else ()
                if type(only) is tuple:
                    results.append(only)
                    continue
            numbers: list[Any] = []
            tensors: list[Any] = []
            for share in shares:
                (tensors if isinstance(share, Tensor) else numbers).append(share)
            summed = numbers[0] if len(numbers) == 1 else [*map(sum, zip(*numbers, strict=True))]
            if tensors or (summed and self.ranks.count > 1):
                device, dtype = self.device, sum_dtype(self.device)
                if numbers:
                    tensors.append(torch.tensor(summed, dtype=dtype, device="cpu"))
                tensors = [share.to(dtype).to(device) for share in tensors]
                total = tensors[0] if len(tensors) == 1 else torch.stack(tensors).sum(0)
                waiting.append((len(results), total))
            results.append(summed)
        if waiting:
            values = iter(self.ranks.total(torch.cat([total for _, total in waiting])))
            for place, total in waiting:
                results[place] = [next(values) for _ in range(len(total))]
        return results


def set_rates(variables: Iterable[Variable], fetched: dict[int, float]) -> bool:
    """Read each group's `lr`, from `fetched` if it is there. Return whether any is positive."""
    moves = False
    for own in variables:
        rate = fetched.get(id(own.group), own.group["lr"])
        own.rate = 0.0 if own.is_frozen else float(rate)
        if not 0 <= own.rate < math.inf:
            raise ValueError(f"lr must be a finite non-negative number, got {own.rate}.")
        moves = moves or own.rate > 0
    return moves
