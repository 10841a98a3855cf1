"""Steps in Adam's metric. Their twins are in `plain_moments.py`.

Given `members`, the variable is a pack, and every program works within one of its tensors.
"""

import triton
import triton.language as tl
from triton.language import constexpr, float64, int32, tensor

from torch_apda._kernels.base import Averaging
from torch_apda._kernels.triton.kernels.language import clamped, kernel, ratio, root, tiny
from torch_apda._kernels.triton.kernels.measures import add_up_among, tile_sums
from torch_apda._kernels.triton.kernels.penalties import (
    ProxValues,
    load_prox,
    proximal,
    threshold_dual,
)
from torch_apda._kernels.triton.kernels.sites import Site, components_of, load, locate, store
from torch_apda._kernels.triton.kernels.stencils import plus_adjoint, tap_factors
from torch_apda._kernels.triton.kernels.steps import load_or_zeros
from torch_apda._kernels.triton.records import Data, Handover, Means, Members, Primal, Tally

_FIELDS = tl.constexpr(len(Averaging._fields))
LENGTH, FLOOR, GRADIENT_WEIGHT, SQUARE_WEIGHT, ANCHOR_WEIGHT, RECENCY = map(
    tl.constexpr, range(_FIELDS.value)
)


@kernel
def moment_sums(
    data: Data,
    primal: Primal,
    means: Means,
    duals: tl.tuple,
    members: Members,
    tally: Tally,
    floor: float64,
    square_weight: float64,
    PLAN: constexpr,
    maxnreg: constexpr,
) -> None:
    """`MomentSums`, for each member."""
    site, member, first_program, programs = _locate_member(data, members, PLAN)
    floor = _own(floor, FLOOR, data, members, member)
    square_weight = _own(square_weight, SQUARE_WEIGHT, data, members, member)
    x, gradient, previous = load((primal.xs[0], primal.gradient, primal.previous[0]), site)
    mean_square, anchor = load((means.square, means.anchor), site)
    dual = load_or_zeros(primal.threshold_dual, data, site, PLAN)
    direction = _plus_adjoint(gradient, data, duals, site, PLAN) + dual
    square, back, step = direction * direction, anchor - x, x - previous
    scale = root(_towards(mean_square, square, square_weight) + floor)
    work = ratio(square, scale)
    if PLAN.has_box or PLAN.has_threshold:
        work = tl.where(step != 0, work, 0.0)
    sums = tile_sums(
        (direction * back, work, scale * back * back, square, x * x, step * step), site
    )
    add_up_among(sums, tally, member, first_program, programs)


@kernel
def moment_step(
    data: Data,
    primal: Primal,
    means: Means,
    duals: tl.tuple,
    members: Members,
    handover: Handover,
    rate: float64,
    delta: float64,
    length: float64,
    floor: float64,
    gradient_weight: float64,
    square_weight: float64,
    anchor_weight: float64,
    recency: float64,
    PLAN: constexpr,
    maxnreg: constexpr,
) -> None:
    """Update the running means. Then step, or leave that to `group_step` or the sweeps."""
    site, member, _, _ = _locate_member(data, members, PLAN)
    stored = means.gradient, means.square, means.anchor
    mean, mean_square, anchor = load(stored, site)
    x, gradient = load((primal.xs[0], primal.gradient), site)
    dual = load_or_zeros(primal.threshold_dual, data, site, PLAN)
    direction = _plus_adjoint(gradient, data, duals, site, PLAN) + dual
    mean = _towards(mean, gradient, _own(gradient_weight, GRADIENT_WEIGHT, data, members, member))
    square_weight = _own(square_weight, SQUARE_WEIGHT, data, members, member)
    mean_square = _towards(mean_square, direction * direction, square_weight)
    anchor = _towards(anchor, x, _own(anchor_weight, ANCHOR_WEIGHT, data, members, member))
    store(stored + (primal.previous[0],), (mean, mean_square, anchor, x), site)
    if primal.previous_gradient is not None:
        store((primal.previous_gradient,), (gradient,), site)
    scale = root(mean_square + _own(floor, FLOOR, data, members, member))
    metric = ratio(_own(length, LENGTH, data, members, member), scale)
    step = tl.full((), rate, x.dtype) * metric
    point = x - step * _towards(mean, gradient, _own(recency, RECENCY, data, members, member))
    if handover is not None:
        store((handover.point, handover.metric), (point, metric), site)
        ys = load(components_of(duals, site, PLAN), site)
        store(components_of(handover.duals, site, PLAN), ys, site)
    elif PLAN.group_span <= 1:
        prox = load_prox(data, site, PLAN)
        if PLAN.group_span == 1:
            new, new_dual = _shrunk(point, tl.abs(point), step, prox, delta, PLAN)
        else:
            new, new_dual = proximal(point, step, prox, PLAN), threshold_dual(point, step, prox)
        # Under L1 an entry mostly stays at zero, or else its dual stays at the bound.
        tl.store(primal.xs[0] + site.offset, new, site.is_owned & ~(new == x))
        if primal.threshold_dual is not None:
            tl.store(
                primal.threshold_dual + site.offset, new_dual, site.is_owned & ~(new_dual == dual)
            )


@kernel
def group_step(
    data: Data,
    primal: Primal,
    means: Means,
    outer: int32,
    rows: int32,
    between: int32,
    columns: int32,
    delta: float64,
    length: float64,
    floor: float64,
    recency: float64,
    PLAN: constexpr,
    maxnreg: constexpr,
) -> None:
    """The step under group lasso or its Huber form, on a tensor that `Groups` describes.

    A program has a few whole groups, and goes along them a span at a time.
    """
    SPAN: constexpr = PLAN.group_span
    COUNT: constexpr = PLAN.lanes // SPAN
    DTYPE: constexpr = data.numbers.dtype.element_ty
    group = tl.program_id(0) * COUNT + tl.arange(0, COUNT)[:, None]
    groups, size = (outer, rows, between, columns), rows * columns
    prox = load_prox(data, _entries(groups, group, 0, 1), PLAN)
    total = tl.full([COUNT, SPAN], 0, DTYPE)
    for start in range(0, size, SPAN):
        total += load((means.square,), _entries(groups, group, start, SPAN))[0]
    mean_square = ratio(tl.sum(total, 1)[:, None], size.to(DTYPE))
    step = ratio(tl.full((), length, DTYPE), root(mean_square + tl.full((), floor, DTYPE)))
    total = tl.full([COUNT, SPAN], 0, DTYPE)
    for start in range(0, size, SPAN):
        x = _descended(primal, means, _entries(groups, group, start, SPAN), step, recency, PLAN)
        total += x * x
    norm = root(tl.sum(total, 1)[:, None])
    for start in range(0, size, SPAN):
        site = _entries(groups, group, start, SPAN)
        x = _descended(primal, means, site, step, recency, PLAN)
        store(
            (primal.xs[0], primal.threshold_dual), _shrunk(x, norm, step, prox, delta, PLAN), site
        )


@triton.jit
def _entries(groups: tl.tuple, group: tensor, start: tensor, SPAN: constexpr) -> Site:
    """A span of each group's entries."""
    outer, rows, between, columns = groups
    k = start + tl.arange(0, SPAN)[None, :]
    line = (group // between * rows + k // columns) * between + group % between
    return _flat_site(
        line * columns + k % columns, (group < outer * between) & (k < rows * columns)
    )


@triton.jit
def _descended(
    primal: Primal,
    means: Means,
    site: Site,
    step: tensor,
    recency: tensor,
    PLAN: constexpr,
) -> tensor:
    """Groups shrink after the projection onto `x >= 0`, the only box that they come with."""
    x, mean, gradient = load((primal.xs[0], means.gradient, primal.gradient), site)
    x -= step * _towards(mean, gradient, tl.full((), recency, x.dtype))
    return tl.where(x < 0, 0.0, x) if PLAN.has_box else x


@triton.jit
def _shrunk(
    x: tensor,
    norm: tensor,
    step: tensor,
    prox: ProxValues,
    delta: tensor,
    PLAN: constexpr,
) -> tl.tuple:
    """The prox of a Huber function of the `norm`, and the subgradient that it goes along."""
    radius = step * prox.threshold
    least = radius + tl.full((), delta, x.dtype) + tiny(x)
    cut = ratio(radius, tl.where(norm > least, norm, least)) * x
    return clamped(x - cut, prox.low, prox.high) if PLAN.has_box else x - cut, ratio(cut, step)


@triton.jit
def _locate_member(data: Data, members: Members, PLAN: constexpr) -> tl.tuple:
    """The site, the member's index, its first program, and its number of programs."""
    if members is None:
        zero = tl.full((), 0, tl.int32)
        found = locate(data.shape, 0, PLAN), zero, zero, tl.num_programs(0)
    else:
        member = tl.load(members.owners + tl.program_id(0))
        first = tl.load(members.first_programs + member)
        start, end = tl.load(members.starts + member), tl.load(members.starts + member + 1)
        offset = start + (tl.program_id(0) - first) * PLAN.lanes + tl.arange(0, PLAN.lanes)
        programs = tl.load(members.first_programs + member + 1) - first
        found = _flat_site(offset, offset < end), member, first, programs
    return found


@triton.jit
def _flat_site(offset: tensor, is_present: tensor) -> Site:
    return Site((offset,), (), (), offset, is_present, is_present, 0)


@triton.jit
def _own(shared: tensor, FIELD: constexpr, data: Data, members: Members, member: tensor) -> tensor:
    """A field of the member's `Averaging` is either `shared` or in the table. The other is zero."""
    found = tl.full((), shared, data.numbers.dtype.element_ty)
    if members is not None:
        found += tl.load(members.averagings + member * _FIELDS + FIELD)
    return found


@triton.jit
def _towards(mean: tensor, value: tensor, weight: tensor) -> tensor:
    """`torch.lerp`, which is exact at both ends."""
    change = value - mean
    return tl.where(weight < 0.5, mean + weight * change, value - (1 - weight) * change)


@triton.jit
def _plus_adjoint(
    gradient: tensor, data: Data, duals: tl.tuple, site: Site, PLAN: constexpr
) -> tensor:
    sources = components_of(duals, site, PLAN)
    ys, factors = load(sources, site), tap_factors(data, site, PLAN)
    return plus_adjoint(gradient, ys, sources, data, factors, site, 1, PLAN)[0]
