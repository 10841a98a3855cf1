"""The passes that add up: the secant, a penalty, and how near a prox is to its answer.

Each sums over a whole grid in one launch, and gives the same bits on every run.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from torch_apda._kernels.triton.kernels.language import kernel, ratio, root
from torch_apda._kernels.triton.kernels.penalties import gap_and_size, load_balls, penalty
from torch_apda._kernels.triton.kernels.sites import (
    Site,
    coefficient,
    components_of,
    load,
    locate,
    planes_of,
)
from torch_apda._kernels.triton.kernels.stencils import applied
from torch_apda._kernels.triton.records import METRIC, SUMS_A_PROGRAM, Data, Primal, Tally

_PROGRAMS_A_LOAD = tl.constexpr(128)


@triton.jit
def tile_sums(summands: tl.tuple, site: Site) -> tl.tuple:
    return [tl.sum(tl.where(site.is_owned, x, 0.0), 0).to(tl.float64) for x in summands]


@triton.jit
def add_up(sums: tl.tuple, tally: Tally) -> None:
    add_up_among(sums, tally, 0, 0, tl.num_programs(0))


@triton.jit
def add_up_among(sums: tl.tuple, tally: Tally, row: tensor, first: tensor, count: tensor) -> None:
    """Fill one row of the totals from `count` programs. The last to finish adds, in their order."""
    totals = tally.totals + row * len(sums)
    if count == 1:
        for k in tl.static_range(len(sums)):
            tl.store(totals + k, sums[k])
    else:
        own = tally.partial_sums + tl.program_id(0).to(tl.int64) * SUMS_A_PROGRAM
        for k in tl.static_range(len(sums)):
            tl.store(own + k, sums[k])
        tl.debug_barrier()  # so that the atomic publishes those stores, whichever thread made them
        if tl.atomic_add(tally.arrivals + row, 1, sem="acq_rel") == count - 1:
            tl.debug_barrier()
            _add_programs(tally.partial_sums, first, count, totals, len(sums))
            tl.store(tally.arrivals + row, 0)


@triton.jit
def _add_programs(
    partial_sums: tensor,
    first: tensor,
    count: tensor,
    totals: tensor,
    WIDTH: constexpr,
) -> None:
    column = tl.arange(0, SUMS_A_PROGRAM)
    running = tl.full([_PROGRAMS_A_LOAD, SUMS_A_PROGRAM], 0, tl.float64)
    for start in range(0, count, _PROGRAMS_A_LOAD):
        program = start + tl.arange(0, _PROGRAMS_A_LOAD)[:, None]
        pointers = partial_sums + (first + program).to(tl.int64) * SUMS_A_PROGRAM + column[None, :]
        running += tl.load(
            pointers, (program < count) & (column[None, :] < WIDTH), 0.0, volatile=True
        )
    tl.store(totals + column, tl.sum(running, 0), column < WIDTH)


@kernel
def secant(
    data: Data,
    primal: Primal,
    tally: Tally,
    PLAN: constexpr,
    maxnreg: constexpr,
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
    PLAN: constexpr,
    maxnreg: constexpr,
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
    PLAN: constexpr,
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
