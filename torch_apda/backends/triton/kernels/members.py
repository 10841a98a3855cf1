"""The tensor that a program steps in Adam's metric: the only one, or one of a table's."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from torch_apda.backends.base import Averaging
from torch_apda.backends.triton.kernels.penalties import ProxValues, load_prox
from torch_apda.backends.triton.kernels.sites import Site, locate
from torch_apda.backends.triton.records import (
    ADDRESSES_A_BRANCH,
    Data,
    Means,
    Members,
    Place,
    Primal,
)

# The fields of `Averaging`.
LENGTH, FLOOR, GRADIENT_WEIGHT, SQUARE_WEIGHT, ANCHOR_WEIGHT, RECENCY = map(tl.constexpr, range(6))

_PLACE_WIDTH = tl.constexpr(len(Place._fields))
_FIRST_OF_THE_PROX = tl.constexpr(len(Averaging._fields))
_NUMBERS_WIDTH = tl.constexpr(len(Averaging._fields) + len(ProxValues._fields))


class Member(NamedTuple):
    """Pointers, and for the two that may be absent, the lanes that are to use them."""

    value: Any
    gradient: Any
    previous: Any
    previous_gradient: Any
    keeps_gradient: Any
    threshold_dual: Any
    has_threshold_dual: Any
    mean: Any
    square: Any
    anchor: Any
    has_prox: Any
    row: Any
    first_program: Any
    programs: Any


@triton.jit
def locate_member(
    data: Data, primal: Primal, means: Means, members: Members, PLAN: tl.constexpr
) -> tl.tuple:
    """The site, the `Member` and its prox."""
    if members is None:
        site = locate(data.shape, 0, PLAN)
        found = site, _only_member(primal, means, PLAN), load_prox(data, site, PLAN)
    else:
        row = tl.load(members.owners + tl.program_id(0))
        found = listed_member(members, row, data.numbers.dtype, PLAN)
    return found


@triton.jit
def averaging_field(
    shared: tl.tensor, FIELD: tl.constexpr, data: Data, members: Members, member: Member
) -> tl.tensor:
    """A field is either `shared`, or in the table. The other is zero."""
    found = tl.full((), shared, data.numbers.dtype.element_ty)
    if members is not None:
        found += tl.load(members.numbers + member.row * _NUMBERS_WIDTH + FIELD)
    return found


@triton.jit
def _only_member(primal: Primal, means: Means, PLAN: tl.constexpr) -> Member:
    x, zero = primal.xs[0], tl.full((), 0, tl.int32)
    return Member(
        x,
        primal.gradient,
        primal.previous[0],
        x if primal.previous_gradient is None else primal.previous_gradient,
        tl.full([PLAN.lanes], primal.previous_gradient is not None, tl.int1),
        x if primal.threshold_dual is None else primal.threshold_dual,
        tl.full([PLAN.lanes], primal.threshold_dual is not None, tl.int1),
        means.gradient,
        means.square,
        means.anchor,
        tl.full((), PLAN.has_box or PLAN.has_threshold, tl.int1),
        zero,
        zero,
        tl.num_programs(0),
    )


@triton.jit
def listed_member(
    members: Members, row: tl.tensor, POINTER: tl.constexpr, PLAN: tl.constexpr
) -> tl.tuple:
    place = Place(*loaded(members.places + row * _PLACE_WIDTH, _PLACE_WIDTH))
    size, first = place.size.to(tl.int32), place.first_program.to(tl.int32)
    offset = (tl.program_id(0) - first) * PLAN.lanes + tl.arange(0, PLAN.lanes)
    member = Member(
        place.address.to(POINTER),
        (~_picked(members.gradients, row)).to(POINTER),
        place.previous.to(POINTER) + place.start,
        place.previous_gradient.to(POINTER) + place.start,
        offset < tl.where(place.previous_gradient == 0, 0, size),
        place.threshold_dual.to(POINTER) + place.start,
        offset < tl.where(place.threshold_dual == 0, 0, size),
        place.mean.to(POINTER) + place.start,
        place.square.to(POINTER) + place.start,
        place.anchor.to(POINTER) + place.start,
        place.has_prox != 0,
        row,
        first,
        (size + PLAN.lanes - 1) // PLAN.lanes,
    )
    numbers = members.numbers + row * _NUMBERS_WIDTH + _FIRST_OF_THE_PROX
    prox = ProxValues(
        tl.load(numbers) * tl.load(place.low.to(POINTER)),
        tl.load(numbers + 1) * tl.load(place.high.to(POINTER)),
        tl.load(numbers + 2) * tl.load(place.threshold.to(POINTER)),
    )
    return Site((offset,), (), (), offset, offset < size, offset < size, size), member, prox


@triton.jit
def loaded(pointer: tl.tensor, COUNT: tl.constexpr) -> tl.tuple:
    found = ()
    for k in tl.static_range(COUNT):
        found += (tl.load(pointer + k),)
    return found


@triton.jit
def _picked(addresses: tl.tuple, index: tl.tensor) -> tl.tensor:
    """`addresses[index]`. A kernel's arguments can only be indexed at compile time."""
    found = tl.full((), 0, tl.int64)
    for branch in tl.static_range(len(addresses) // ADDRESSES_A_BRANCH):
        if index // ADDRESSES_A_BRANCH == branch:
            for k in tl.static_range(
                branch * ADDRESSES_A_BRANCH, (branch + 1) * ADDRESSES_A_BRANCH
            ):
                found = tl.where(index == k, addresses[k], found)
    return found
