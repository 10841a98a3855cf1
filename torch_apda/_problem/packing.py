"""Which blocks step together as one pack."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from torch_apda._problem.block import Block, Blocks
from torch_apda._problem.bound_operator import BoundOperator
from torch_apda._variables import (
    IDENTITY,
    Buffer,
    Buffers,
    Dual,
    PackedVariable,
    Space,
    Store,
    Term,
    move_into,
)
from torch_apda.operators.base import Identity

# Packing copies each tensor three times a step, which only pays while calls cost more than bytes.
_LARGEST_CPP_MEMBER, _LARGEST_MEMBER, _LARGEST_PACK = 2**13, 2**22, 2**25


def _likeness(block: Block) -> tuple | None:
    """What blocks in one pack have in common; `None` if this one must stay alone."""
    variable = block.variables[0]
    has_cheap_calls = variable.value.is_cpu and not block.updates.missing_kernel
    largest = _LARGEST_CPP_MEMBER if has_cheap_calls else _LARGEST_MEMBER
    is_shared = variable.layout.mesh is not None or variable.layout.ranks.count > 1
    if len(block.variables) > 1 or is_shared or not 0 < variable.value.numel() <= largest:
        return None
    if any(term.operator.stencil is not IDENTITY or len(term.duals) > 1 for term in block.terms):
        return None
    parts = [term.duals[0].regularizer for term in block.terms]
    parts += [variable.constraint.regularizer] if variable.constraint else []
    tensors = [x for part in parts for inner in part._parts() for x in inner._tensors()]
    if not all(part._is_entrywise() for part in parts) or any(x.ndim for x in tensors):
        return None
    if variable.is_adams and not parts:  # PyTorch's Adam joins its tensors itself
        return None
    kind = variable.space.dtype, variable.space.device, *variable.buffers
    return id(variable.group), *kind, *map(id, parts)


def _packed_term(terms: Sequence[Term], variable: PackedVariable) -> Term:
    first, space = terms[0], Space.of(variable.value)
    buffers = Buffers(Store({}), "dual_", space, variable.layout)
    for name in first.duals[0].buffers:
        move_into(buffers.add(Buffer(name)), name, [term.duals[0].buffers for term in terms])
    dual = Dual(first.duals[0].regularizer, variable.layout, buffers)
    return Term([variable], BoundOperator(Identity(), [space]), [dual], shrinks=first.shrinks)


def packs(
    blocks: Blocks,
    buffers: tuple[Buffer, ...],
    fused: bool | None,
) -> Blocks:
    """A block for each run of two or more like blocks, which are its `members`."""
    runs: dict[tuple, Blocks] = defaultdict(list)
    filled: Counter[tuple] = Counter()
    for block in blocks:
        if (key := _likeness(block)) is not None:
            runs[key, filled[key] // _LARGEST_PACK].append(block)
            filled[key] += block.variables[0].value.numel()
    made = []
    for members in (run for run in runs.values() if len(run) > 1):
        variable = PackedVariable([block.variables[0] for block in members], buffers)
        by_term = zip(*(block.terms for block in members), strict=True)
        pack = Block([variable], [_packed_term(terms, variable) for terms in by_term], fused)
        pack.members = members
        made.append(pack)
    return made
