"""The passes that add up: the secant, a penalty, and how near a prox is to its answer."""

import triton
import triton.language as tl

from torch_apda.backends.triton.kernels.language import kernel, ratio, root
from torch_apda.backends.triton.kernels.penalties import gap_and_size, load_balls, penalty
from torch_apda.backends.triton.kernels.sites import (
    Site,
    coefficient,
    components_of,
    load,
    locate,
    planes_of,
)
from torch_apda.backends.triton.kernels.stencils import applied
from torch_apda.backends.triton.kernels.sums import add_up, tile_sums
from torch_apda.backends.triton.records import METRIC, Data, Primal, Tally


@kernel
def secant(
    data: Data,
    primal: Primal,
    tally: Tally,
    PLAN: tl.constexpr,
    maxnreg: tl.constexpr,
) -> None:
    site = locate(data.shape, 0, PLAN)
    scale = root(coefficient(data, METRIC, site))
    inverse = ratio(tl.full((), 1, scale.dtype), scale)
    values = load(planes_of(primal.xs, site, PLAN), site)
    previous = load(planes_of(primal.previous, site, PLAN), site)
    gradient, earlier = load((primal.gradient, primal.previous_gradient), site)
    change, slope = ((gradient - earlier) * scale).to(tl.float64), (gradient * scale).to(tl.float64)
    zeros = tl.full([PLAN.lanes], 0, tl.float64)
    moved, along, size = zeros, zeros, zeros
    for plane in tl.static_range(len(values)):
        step = ((values[plane] - previous[plane]) * inverse).to(tl.float64)
        x = (values[plane] * inverse).to(tl.float64)
        moved += step * step
        size += x * x
        along += step * change if plane == 0 else zeros  # a field has no gradient
    add_up(tile_sums((moved, change * change, along, size, slope * slope), site), tally)


@kernel
def measure(
    data: Data,
    primal: Primal,
    duals: tl.tuple,
    tally: Tally,
    PLAN: tl.constexpr,
    maxnreg: tl.constexpr,
) -> None:
    """`ProxSums` at the points.

    With no values it is only the gap and the duals' squared length, and with no duals the penalty.
    """
    site = locate(data.shape, 0, PLAN)
    images = applied(data, primal.points, None, 0.0, site, PLAN)
    balls = load_balls(data, site, PLAN)
    if duals is None:
        sums = tile_sums((penalty(images, balls, site, PLAN),), site)
    elif primal.xs is None:
        ys = load(components_of(duals, site, PLAN), site)
        sums = tile_sums(gap_and_size(images, ys, balls, site, PLAN), site)
    else:
        ys = load(components_of(duals, site, PLAN), site)
        xs = load(planes_of(primal.xs, site, PLAN), site)
        points = load(planes_of(primal.points, site, PLAN), site)
        sums = prox_sums(data, primal, xs, points, images, ys, balls, site, PLAN)
    add_up(sums, tally)


@triton.jit
def prox_sums(
    data: Data,
    primal: Primal,
    xs: tl.tuple,
    points: tl.tuple,
    images: tl.tuple,
    ys: tl.tuple,
    balls: tl.tuple,
    site: Site,
    PLAN: tl.constexpr,
) -> tl.tuple:
    """Lengths are in double precision, since the squares of short steps underflow in single."""
    gap, size = tl.full((), 0, tl.float64), tl.full((), 0, tl.float64)
    if len(PLAN.terms) > 0:
        gap, size = tile_sums(gap_and_size(images, ys, balls, site, PLAN), site)
    extrapolations = load(planes_of(primal.extrapolations, site, PLAN), site)
    zeros = tl.full([PLAN.lanes], 0, tl.float64)
    moved, along, carried, length = zeros, zeros, zeros, zeros
    for plane in tl.static_range(len(points)):
        step = (points[plane] - xs[plane]).to(tl.float64)
        x, extrapolation = points[plane].to(tl.float64), extrapolations[plane].to(tl.float64)
        moved += step * step
        along += step * extrapolation
        carried += extrapolation * extrapolation
        length += x * x
    if data.maps[METRIC] is not None:
        metric = coefficient(data, METRIC, site)
        inverse = ratio(tl.full((), 1, metric.dtype), metric).to(tl.float64)
        moved, along, carried, length = [x * inverse for x in (moved, along, carried, length)]
    moved, along, carried, length = tile_sums((moved, along, carried, length), site)
    return gap, moved, along, carried, length, size
