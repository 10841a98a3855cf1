"""Many small tensors as one, so that a step's operations do not grow with their number.

A pack owns flat buffers, and its members' buffers are views of them. So the members can still step
one by one, as they do whenever one of them has no gradient.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_apda.functions.base import Step
from torch_apda.model.term import Dual, Term
from torch_apda.model.variable import Proximal, Variable
from torch_apda.operators.base import Identity
from torch_apda.operators.bound import BoundOperator, Space
from torch_apda.problem.block import Block
from torch_apda.storage.buffers import Buffers, Store
from torch_apda.storage.layout import Layout

# Packing copies each tensor three times a step, which only pays while calls cost more than bytes.
_LARGEST_FUSED_MEMBER, _LARGEST_PLAIN_MEMBER, _LARGEST_PACK = 2**13, 2**22, 2**25


def _share_out(flat: Tensor, name: str, members: Sequence[Buffers]) -> None:
    """Move the members' buffers called `name` into `flat`."""
    olds = [buffers[name] for buffers in members]
    views = _views(flat, olds)
    torch._foreach_copy_(views, olds)
    for buffers, view in zip(members, views, strict=True):
        buffers.place(name, view)


def _views(flat: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    parts = flat.split([x.numel() for x in like])
    return [part.view(x.shape) for part, x in zip(parts, like, strict=True)]


class PackedVariable(Variable):
    def __init__(self, members: list[Variable], buffers: tuple[str, ...]) -> None:
        first, self._sizes = members[0], [own.value.numel() for own in members]
        flat = first.memory.new_zeros(sum(self._sizes))
        layout = Layout(flat.shape, first.layout.ranks)
        super().__init__(flat, first.group, layout, Store({}, None), buffers)
        self.members, self.parameter = members, first.parameter
        self._parameters = [own.parameter for own in members]
        self._memories = [own.memory for own in members]
        for name in self.buffers:
            self.share_out(name, keep=True)
        for own, view in zip(members, _views(self.value, self._memories), strict=True):
            own.value = view
        self._staged_values = _views(self.memory, self._memories)
        self._gradient = torch.zeros_like(self.value)
        self._staged_gradients = _views(self._gradient, self._memories)
        self._repeats = torch.tensor(self._sizes, device=flat.device)
        if first.constraint is not None:
            self.constraint = Proximal(first.constraint.regularizer, layout, False)
        if first.shrinkage is not None:
            self.shrinkage = Proximal(first.shrinkage.regularizer, layout, False)

    def share_out(self, name: str, *, keep: bool) -> None:
        """Make the members' buffers views of this one's. With `keep`, their values carry over."""
        members = [own.buffers for own in self.members]
        if keep:
            return _share_out(self.buffers[name], name, members)
        for buffers, view in zip(members, _views(self.buffers[name], self._memories), strict=True):
            buffers.place(name, view)

    def is_whole(self) -> bool:
        """Whether every member has a dense gradient."""
        gradients = (parameter.grad for parameter in self._parameters)
        return all(x is not None and x.layout is torch.strided for x in gradients)

    def read_value(self) -> None:
        torch._foreach_copy_(self._staged_values, self._memories)
        super().read_value()

    def read(self) -> None:
        with torch.no_grad():
            self.read_value()
            gradients: list = [parameter.grad for parameter in self._parameters]
            torch._foreach_copy_(self._staged_gradients, gradients)
        self.gradient = self._gradient

    def write(self) -> None:
        super().write()
        torch._foreach_copy_(self._memories, self._staged_values)
        torch.autograd.graph.increment_version(self._parameters)

    def mean_sizes(self, x: Tensor) -> Tensor:
        each = torch.stack(torch._foreach_norm(list(self.split(x)), 1)) / self._repeats
        return each.repeat_interleave(self._repeats, output_size=self.value.numel())

    def spread(self, values: Sequence[float]) -> Step:
        if min(values) == max(values):
            return values[0]
        each = torch.tensor(values, dtype=self.value.dtype.to_real(), device=self.value.device)
        return each.repeat_interleave(self._repeats, output_size=self.value.numel())

    def split(self, x: Tensor) -> Sequence[Tensor]:
        return x.split(self._sizes)


def _likeness(block: Block) -> tuple | None:
    """What blocks in one pack have in common; `None` if this one must stay alone."""
    own = block.variables[0]
    largest = _LARGEST_FUSED_MEMBER if block.fused else _LARGEST_PLAIN_MEMBER
    if len(block.variables) > 1 or own.layout.mesh is not None or own.layout.ranks.count > 1:
        return None
    if not 0 < own.value.numel() <= largest:
        return None
    if any(type(term.module) is not Identity or len(term.duals) > 1 for term in block.terms):
        return None
    parts = [term.duals[0].regularizer for term in block.terms]
    parts += [own.constraint.regularizer] if own.constraint else []
    tensors = [x for part in parts for inner in part._parts() for x in inner._tensors()]
    if not all(part._is_entrywise() for part in parts) or any(x.ndim for x in tensors):
        return None
    return id(own.group), own.space.dtype, own.space.device, *map(id, parts)


def _packed_term(terms: Sequence[Term], variable: PackedVariable) -> Term:
    first, space = terms[0], Space.of(variable.value)
    buffers = Buffers(Store({}, None), "dual_", space, variable.layout)
    for name in first.duals[0].buffers:
        _share_out(buffers.add(name), name, [term.duals[0].buffers for term in terms])
    dual = Dual(first.duals[0].regularizer, variable.layout, buffers)
    operator = BoundOperator(first.module, [space])
    return Term([variable], first.module, operator, [dual], shrinks=first.shrinks)


def packs(
    blocks: list[Block],
    buffers: tuple[str, ...],
    make_block: Callable[[list[Variable], list[Term]], Block],
) -> list[Block]:
    """A block for each run of two or more like blocks, which are its `members`."""
    runs: dict[tuple, list[list[Block]]] = {}
    filled: dict[tuple, int] = {}
    for block in blocks:
        if (key := _likeness(block)) is not None:
            if filled.get(key, _LARGEST_PACK) >= _LARGEST_PACK:
                runs.setdefault(key, []).append([])
                filled[key] = 0
            runs[key][-1].append(block)
            filled[key] += block.variables[0].value.numel()
    made = []
    for members in (run for alike in runs.values() for run in alike if len(run) > 1):
        variable = PackedVariable([block.variables[0] for block in members], buffers)
        by_term = zip(*(block.terms for block in members), strict=True)
        pack = make_block([variable], [_packed_term(terms, variable) for terms in by_term])
        pack.members = members
        pack.counters.update(started=0, sweep_age=0, sweep_batch=0)
        made.append(pack)
    return made
