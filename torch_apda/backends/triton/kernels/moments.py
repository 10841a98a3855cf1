"""Steps in Adam's metric. Their twins are in `plain_moments.py`.

Given `members`, a launch steps all of those, and takes no `primal`, `means` or `duals`.
"""

import triton
import triton.language as tl

from torch_apda.backends.triton.kernels.language import kernel, ratio, root
from torch_apda.backends.triton.kernels.members import (
    ANCHOR_WEIGHT,
    FLOOR,
    GRADIENT_WEIGHT,
    LENGTH,
    RECENCY,
    SQUARE_WEIGHT,
    Member,
    averaging_field,
    locate_member,
)
from torch_apda.backends.triton.kernels.penalties import proximal, threshold_dual
from torch_apda.backends.triton.kernels.sites import Site, components_of, load, store
from torch_apda.backends.triton.kernels.stencils import plus_adjoint, tap_factors
from torch_apda.backends.triton.kernels.sums import add_up_among, tile_sums
from torch_apda.backends.triton.records import Data, Handover, Means, Members, Primal, Tally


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
    PLAN: tl.constexpr,
    maxnreg: tl.constexpr,
) -> None:
    """`MomentSums`, for each member."""
    site, member, _ = locate_member(data, primal, means, members, PLAN)
    floor = averaging_field(floor, FLOOR, data, members, member)
    square_weight = averaging_field(square_weight, SQUARE_WEIGHT, data, members, member)
    x, gradient, previous = load((member.value, member.gradient, member.previous), site)
    mean_square, anchor = load((member.square, member.anchor), site)
    direction = _plus_adjoint(gradient, data, duals, site, PLAN) + _threshold_dual(member, site)
    square, back, step = direction * direction, anchor - x, x - previous
    scale = root(towards(mean_square, square, square_weight) + floor)
    work = tl.where((step != 0) | ~member.has_prox, ratio(square, scale), 0.0)
    sums = tile_sums(
        (direction * back, work, scale * back * back, square, x * x, step * step), site
    )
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
    """Update the running means. Then step, or leave that to `group_step` or the sweeps."""
    site, member, prox = locate_member(data, primal, means, members, PLAN)
    length = averaging_field(length, LENGTH, data, members, member)
    floor = averaging_field(floor, FLOOR, data, members, member)
    gradient_weight = averaging_field(gradient_weight, GRADIENT_WEIGHT, data, members, member)
    square_weight = averaging_field(square_weight, SQUARE_WEIGHT, data, members, member)
    anchor_weight = averaging_field(anchor_weight, ANCHOR_WEIGHT, data, members, member)
    recency = averaging_field(recency, RECENCY, data, members, member)

    stored = member.mean, member.square, member.anchor
    mean, mean_square, anchor = load(stored, site)
    x, gradient = load((member.value, member.gradient), site)
    dual = _threshold_dual(member, site)
    direction = _plus_adjoint(gradient, data, duals, site, PLAN) + dual
    mean = towards(mean, gradient, gradient_weight)
    mean_square = towards(mean_square, direction * direction, square_weight)
    anchor = towards(anchor, x, anchor_weight)
    store(stored + (member.previous,), (mean, mean_square, anchor, x), site)
    _store_where(member.keeps_gradient, member.previous_gradient, gradient, site)

    metric = ratio(length, root(mean_square + floor))
    step = tl.full((), rate, x.dtype) * metric
    point = x - step * towards(mean, gradient, recency)
    if PLAN.group_span > 0:
        pass
    elif handover is None:
        # Under L1 an entry mostly stays at zero, or else its dual stays at the bound.
        new_dual, new = threshold_dual(point, step, prox), proximal(point, step, prox, PLAN)
        changes = member.has_threshold_dual & ~(new_dual == dual)
        _store_where(changes, member.threshold_dual, new_dual, site)
        _store_where(~(new == x), member.value, new, site)
    else:
        store((handover.point, handover.metric), (point, metric), site)
        ys = load(components_of(duals, site, PLAN), site)
        store(components_of(handover.duals, site, PLAN), ys, site)


@triton.jit
def _store_where(condition: tl.tensor, pointer: tl.tensor, x: tl.tensor, site: Site) -> None:
    tl.store(pointer + site.offset, x, site.is_owned & condition)


@triton.jit
def towards(mean: tl.tensor, value: tl.tensor, weight: tl.tensor) -> tl.tensor:
    """`torch.lerp`, which is exact at both ends."""
    change = value - mean
    return tl.where(weight < 0.5, mean + weight * change, value - (1 - weight) * change)


@triton.jit
def _plus_adjoint(
    gradient: tl.tensor, data: Data, duals: tl.tuple, site: Site, PLAN: tl.constexpr
) -> tl.tensor:
    sources = components_of(duals, site, PLAN)
    ys, factors = load(sources, site), tap_factors(data, site, PLAN)
    return plus_adjoint(gradient, ys, sources, data, factors, site, 1, PLAN)[0]


@triton.jit
def _threshold_dual(member: Member, site: Site) -> tl.tensor:
    is_there = site.is_present & member.has_threshold_dual
    return tl.load(member.threshold_dual + site.offset, is_there, 0.0)
