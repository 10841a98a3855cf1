"""FISTA on the dual, several sweeps at a time, and the proximal point that it leads to."""

import triton
import triton.language as tl

from torch_apda.backends.triton.kernels.descent import descended, load_start
from torch_apda.backends.triton.kernels.language import beyond, kernel, ratio
from torch_apda.backends.triton.kernels.measures import prox_sums
from torch_apda.backends.triton.kernels.penalties import ascended, load_balls
from torch_apda.backends.triton.kernels.sites import (
    Site,
    components_of,
    load,
    locate,
    neighbour,
    planes_of,
    store,
)
from torch_apda.backends.triton.kernels.stencils import forward, tap_factors
from torch_apda.backends.triton.kernels.sums import add_up
from torch_apda.backends.triton.records import Data, Duals, Primal, Tally


@kernel
def sweep(
    data: Data,
    primal: Primal,
    source: Duals,
    target: Duals,
    tally: Tally,
    tau: tl.float64,
    sigma: tl.float64,
    first_age: tl.int32,
    count: tl.int32,
    finishes: tl.int32,
    keeps_duals: tl.int32,
    keeps_momentum: tl.int32,
    PLAN: tl.constexpr,
    maxnreg: tl.constexpr,
) -> None:
    """To finish is to store the points and, given a `tally`, their `ProxSums`.

    The duals stay in registers. Each sweep, and the finish, spoils one more entry of the tile's
    rim. Other programs read that rim, so the duals are written to other buffers.
    """
    DTYPE: tl.constexpr = data.numbers.dtype.element_ty
    site = locate(data.shape, count + finishes, PLAN)
    start = load_start(data, primal, tl.full((), tau, DTYPE), site, PLAN)
    factors, balls = tap_factors(data, site, PLAN), load_balls(data, site, PLAN)
    ys = load(components_of(source.ys, site, PLAN), site)
    if len(PLAN.terms) > 0:
        leading = load(components_of(source.extrapolated, site, PLAN), site)
        for age in range(first_age, first_age + count):
            points = descended(start, leading, leading, data, factors, None, site, PLAN)
            images = _images(points, factors, site, PLAN)
            new = ascended(leading, images, tl.full((), sigma, DTYPE), balls, site, PLAN)
            momentum = ratio(tl.full((), age + 6, DTYPE), tl.full((), age + 9, DTYPE))
            leading = beyond(new, ys, momentum)  # as in `base.dual_momentum`
            ys = new
        if keeps_duals:
            store(components_of(target.ys, site, PLAN), ys, site)
        if keeps_momentum:
            store(components_of(target.extrapolated, site, PLAN), leading, site)
    if finishes:
        final = descended(start, ys, ys, data, factors, primal.threshold_dual, site, PLAN)
        store(planes_of(primal.points, site, PLAN), final, site)
        if tally is not None:
            at_final = _images(final, factors, site, PLAN)
            add_up(prox_sums(data, primal, start.xs, final, at_final, ys, balls, site, PLAN), tally)


@triton.jit
def _images(points: tl.tuple, factors: tl.tuple, site: Site, PLAN: tl.constexpr) -> tl.tuple:
    parts = ()
    for k in tl.static_range(len(PLAN.taps)):
        x = points[PLAN.taps[k].plane]
        if PLAN.taps[k].is_difference:
            x = neighbour(x, PLAN.taps[k].axis, 1, PLAN) - x
        parts += (x,)
    return forward(parts, factors, points[0].dtype, site, PLAN)
