"""Steps in Adam's metric, on one tensor or on a pack. Their twins are in `plain_moments.py`."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from torch_apda.backends.triton.kernels.language import kernel, ratio, root
from torch_apda.backends.triton.kernels.penalties import load_prox, proximal, threshold_dual
from torch_apda.backends.triton.kernels.sites import Site, components_of, load, locate, store
from torch_apda.backends.triton.kernels.stencils import plus_adjoint, tap_factors
from torch_apda.backends.triton.kernels.sums import add_up_among, tile_sums
from torch_apda.backends.triton.records import (
    ADDRESSES_A_BRANCH,
    Data,
    Handover,
    Means,
    Members,
    Primal,
    Tally,
)

# The fields of `Averaging`.
_LENGTH, _FLOOR, _GRADIENT_WEIGHT, _SQUARE_WEIGHT, _ANCHOR_WEIGHT, _RECENCY, _FIELDS = map(
    tl.constexpr, range(7)
)


class Member(NamedTuple):
    """The tensor that a program works on. Its pointers go with the offsets of the whole pack."""

    value: Any
    gradient: Any
    row: Any
    first_program: Any
    programs: Any


@kernel
def moment_sums(
    data: Data,
    primal: Primal,
    means: Means,
    duals: tl.tuple,
    members: Members,
    tally: Tally,
    floor: tl.float64,
    square_weight: tl.float64,
    has_prox: tl.int32,
    PLAN: tl.constexpr,
    maxnreg: tl.constexpr,
) -> None:
    site, member = _locate_member(data, primal, members, PLAN)
    floor = _own(floor, _FLOOR, data, members, member)
    square_weight = _own(square_weight, _SQUARE_WEIGHT, data, members, member)
    x, gradient, previous = load((member.value, member.gradient, primal.previous[0]), site)
    mean_square, anchor = load((means.square, means.anchor), site)
    force = _imbalance(data, primal, gradient, duals, site, PLAN)
    square, back, step = force * force, anchor - x, x - previous
    scale = root(_towards(mean_square, square, square_weight) + floor)
    work = tl.where((step != 0) | (has_prox == 0), ratio(square, scale), 0.0)
    sums = tile_sums((force * back, work, scale * back * back, square, x * x, step * step), site)
    add_up_among(sums, tally, member.row, member.first_program, member.programs)


@kernel
def moment_step(
    data: Data,
    primal: Primal,
    means: Means,
    duals: tl.tuple,
    members: Members,
    handover: Handover,
    rate: tl.float64,
    length: tl.float64,
    floor: tl.float64,
    gradient_weight: tl.float64,
    square_weight: tl.float64,
    anchor_weight: tl.float64,
    recency: tl.float64,
    PLAN: tl.constexpr,
    maxnreg: tl.constexpr,
) -> None:
    """Update the running means. Then step; or, if there are terms, leave that to the sweeps."""
    site, member = _locate_member(data, primal, members, PLAN)
    x, gradient = load((member.value, member.gradient), site)
    stored = means.gradient, means.square, means.anchor
    mean, mean_square, anchor = load(stored, site)
    force = _imbalance(data, primal, gradient, duals, site, PLAN)
    mean = _towards(mean, gradient, _own(gradient_weight, _GRADIENT_WEIGHT, data, members, member))
    square_weight = _own(square_weight, _SQUARE_WEIGHT, data, members, member)
    mean_square = _towards(mean_square, force * force, square_weight)
    anchor = _towards(anchor, x, _own(anchor_weight, _ANCHOR_WEIGHT, data, members, member))
    store(stored + (primal.previous[0],), (mean, mean_square, anchor, x), site)
    if primal.previous_gradient is not None:
        store((primal.previous_gradient,), (gradient,), site)

    scale = root(mean_square + _own(floor, _FLOOR, data, members, member))
    metric = ratio(_own(length, _LENGTH, data, members, member), scale)
    step = tl.full((), rate, x.dtype) * metric
    point = x - step * _towards(mean, gradient, _own(recency, _RECENCY, data, members, member))
    if handover is None:
        prox = load_prox(data, site, PLAN)
        if primal.threshold_dual is not None:
            (old,) = load((primal.threshold_dual,), site)
            _change(primal.threshold_dual, old, threshold_dual(point, step, prox), site)
        _change(member.value, x, proximal(point, step, prox, PLAN), site)
    else:
        store((handover.point, handover.metric), (point, metric), site)
        ys = load(components_of(duals, site, PLAN), site)
        store(components_of(handover.duals, site, PLAN), ys, site)


@triton.jit
def _change(pointer: tl.tensor, old: tl.tensor, new: tl.tensor, site: Site) -> None:
    """Under L1 an entry mostly stays at zero, or else its dual stays at the bound."""
    tl.store(pointer + site.offset, new, site.is_owned & ~(new == old))


@triton.jit
def _towards(mean: tl.tensor, value: tl.tensor, weight: tl.tensor) -> tl.tensor:
    """`torch.lerp`, which is exact at both ends."""
    change = value - mean
    return tl.where(weight < 0.5, mean + weight * change, value - (1 - weight) * change)


@triton.jit
def _imbalance(
    data: Data, primal: Primal, gradient: tl.tensor, duals: tl.tuple, site: Site, PLAN: tl.constexpr
) -> tl.tensor:
    sources = components_of(duals, site, PLAN)
    ys, factors = load(sources, site), tap_factors(data, PLAN)
    (force,) = plus_adjoint(gradient, ys, sources, factors, site, 1, PLAN)
    if primal.threshold_dual is not None:
        force += tl.load(primal.threshold_dual + site.offset, site.is_present, 0.0)
    return force


@triton.jit
def _own(
    common: tl.tensor, FIELD: tl.constexpr, data: Data, members: Members, member: Member
) -> tl.tensor:
    """One field of the member's `Averaging`."""
    found = tl.full((), common, data.numbers.dtype.element_ty)
    if members is not None:
        found += tl.load(members.averagings + member.row * _FIELDS + FIELD)
    return found


@triton.jit
def _locate_member(data: Data, primal: Primal, members: Members, PLAN: tl.constexpr) -> tl.tuple:
    if members is None:
        site = locate(data.shape, 0, PLAN)
        zero = tl.full((), 0, tl.int32)
        member = Member(primal.xs[0], primal.gradient, zero, zero, tl.num_programs(0))
    else:
        POINTER: tl.constexpr = data.numbers.dtype
        row = tl.load(members.owners + tl.program_id(0))
        place = members.places + 4 * row
        begin, end = tl.load(place + 1).to(tl.int32), tl.load(place + 2).to(tl.int32)
        first = tl.load(place + 3).to(tl.int32)
        offset = begin + (tl.program_id(0) - first) * PLAN.lanes + tl.arange(0, PLAN.lanes)
        site = Site((offset,), (), (), offset, offset < end, offset < end, end)
        value = tl.load(place).to(POINTER) - begin
        gradient = (~_picked(members.gradients, row)).to(POINTER) - begin
        member = Member(value, gradient, row, first, (end - begin + PLAN.lanes - 1) // PLAN.lanes)
    return site, member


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
