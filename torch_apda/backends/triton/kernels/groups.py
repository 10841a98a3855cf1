"""A step in Adam's metric under group lasso or its Huber form, after `moment_step`'s means.

A program has a few whole groups of one tensor, and goes along them a span at a time.
"""

import triton
import triton.language as tl

from torch_apda.backends.triton.kernels.language import clamped, kernel, ratio, root, tiny
from torch_apda.backends.triton.kernels.members import (
    FLOOR,
    LENGTH,
    RECENCY,
    Member,
    averaging_field,
    listed_member,
    loaded,
)
from torch_apda.backends.triton.kernels.moments import towards
from torch_apda.backends.triton.records import Data, Groupings, GroupPlace, Members

_WIDTH = tl.constexpr(len(GroupPlace._fields))


@kernel
def group_step(
    data: Data,
    members: Members,
    groupings: Groupings,
    length: tl.float64,
    floor: tl.float64,
    recency: tl.float64,
    PLAN: tl.constexpr,
    maxnreg: tl.constexpr,
) -> None:
    SPAN: tl.constexpr = PLAN.group_span
    COUNT: tl.constexpr = PLAN.lanes // SPAN
    row = tl.load(groupings.owners + tl.program_id(0))
    place = GroupPlace(*loaded(groupings.places + row * _WIDTH, _WIDTH))
    group = (tl.program_id(0) - place.first_program) * COUNT + tl.arange(0, COUNT)[:, None]
    _, member, prox = listed_member(members, row, data.numbers.dtype, PLAN)
    length = averaging_field(length, LENGTH, data, members, member)
    floor = averaging_field(floor, FLOOR, data, members, member)
    recency = averaging_field(recency, RECENCY, data, members, member)
    size, zeros = (
        place.rows * place.columns,
        tl.full([COUNT, SPAN], 0, data.numbers.dtype.element_ty),
    )

    total = zeros
    for start in range(0, size, SPAN):
        offset, is_present = _entries(place, group, start, SPAN)
        total += tl.load(member.square + offset, is_present, 0.0)
    mean_square = ratio(tl.sum(total, 1)[:, None], size.to(zeros.dtype))
    step = ratio(length, root(mean_square + floor))

    # Groups shrink after the projection onto x >= 0, and single entries before a box's.
    low = -float("inf") if SPAN == 1 else prox.low
    total = zeros
    for start in range(0, size, SPAN):
        offset, is_present = _entries(place, group, start, SPAN)
        x = _descended(member, offset, is_present, step, recency, low)
        total += x * x
    weights = place.weights.to(data.numbers.dtype) + group * place.weight_stride
    radius = step * prox.threshold * tl.load(weights, group < place.count, 0.0)
    least, norm = radius + tl.load(data.numbers + row) + tiny(step), root(tl.sum(total, 1)[:, None])
    cut = ratio(radius, tl.where(norm > least, norm, least))

    for start in range(0, size, SPAN):
        offset, is_present = _entries(place, group, start, SPAN)
        x = _descended(member, offset, is_present, step, recency, low)
        tl.store(member.threshold_dual + offset, ratio(cut * x, step), is_present)
        tl.store(member.value + offset, clamped(x - cut * x, prox.low, prox.high), is_present)


@triton.jit
def _entries(place: GroupPlace, group: tl.tensor, start: tl.tensor, SPAN: tl.constexpr) -> tl.tuple:
    """The offsets of a span of each group's entries, and which of them exist."""
    k = start + tl.arange(0, SPAN)[None, :]
    line = (group // place.between * place.rows + k // place.columns) * place.between
    offset = (line + group % place.between) * place.columns + k % place.columns
    return offset, (group < place.count) & (k < place.rows * place.columns)


@triton.jit
def _descended(
    member: Member,
    offset: tl.tensor,
    is_present: tl.tensor,
    step: tl.tensor,
    recency: tl.tensor,
    low: tl.tensor,
) -> tl.tensor:
    x = tl.load(member.value + offset, is_present, 0.0)
    mean = tl.load(member.mean + offset, is_present, 0.0)
    x -= step * towards(mean, tl.load(member.gradient + offset, is_present, 0.0), recency)
    return tl.where(x < low, low, x)
