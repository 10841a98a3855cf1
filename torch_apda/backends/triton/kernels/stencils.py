"""The block's operators and their adjoints, a tap at a time."""

import triton
import triton.language as tl

from torch_apda.backends.triton.kernels.language import beyond
from torch_apda.backends.triton.kernels.sites import Site, beside, load, neighbour, planes_of
from torch_apda.backends.triton.records import Data


@triton.jit
def tap_factors(data: Data, PLAN: tl.constexpr) -> tl.tuple:
    factors = ()
    for k in tl.static_range(len(PLAN.taps)):
        factors += (tl.load(data.numbers + PLAN.taps[k].factor),)
    return factors


@triton.jit
def forward(
    here: tl.tuple, ahead: tl.tuple, factors: tl.tuple, site: Site, PLAN: tl.constexpr
) -> tl.tuple:
    """`A x`, by component. `ahead` has the planes one step along each axis with differences."""
    images = ()
    for group in tl.static_range(len(PLAN.groups)):
        for component in tl.static_range(
            tl.constexpr(PLAN.groups[group].first), tl.constexpr(PLAN.groups[group].end)
        ):
            image = tl.full([PLAN.lanes], 0, here[0].dtype)
            for k in tl.static_range(len(PLAN.taps)):
                if PLAN.taps[k].component == component:
                    part = here[PLAN.taps[k].plane]
                    if PLAN.taps[k].is_difference:
                        part = ahead[PLAN.taps[k].axis][PLAN.taps[k].plane] - part
                    if PLAN.taps[k].stops_at_edge:
                        last = site.extents[PLAN.taps[k].axis] - 1
                        part = tl.where(site.coordinates[PLAN.taps[k].axis] < last, part, 0.0)
                    image += factors[k] * part
            images += (image,)
    return images


@triton.jit
def plus_adjoint(
    gradient: tl.tensor,
    ys: tl.tuple,
    sources: tl.tuple,
    factors: tl.tuple,
    site: Site,
    PLANES: tl.constexpr,
    PLAN: tl.constexpr,
) -> tl.tuple:
    """`A^T y` by plane, plus the `gradient` in the first. `neighbour` reads `y` in `sources`."""
    directions = ()
    for plane in tl.static_range(PLANES):
        direction = gradient if plane == 0 else tl.full([PLAN.lanes], 0, gradient.dtype)
        for k in tl.static_range(len(PLAN.taps)):
            if PLAN.taps[k].plane == plane:
                at = site.coordinates[PLAN.taps[k].axis]
                part = ys[PLAN.taps[k].component]
                if PLAN.taps[k].stops_at_edge:
                    part = tl.where(at < site.extents[PLAN.taps[k].axis] - 1, part, 0.0)
                if PLAN.taps[k].is_difference:
                    source = sources[PLAN.taps[k].component]
                    behind = neighbour(source, site, PLAN.taps[k].axis, -1, PLAN)
                    if PLAN.taps[k].stops_at_edge:
                        behind = tl.where(at > 0, behind, 0.0)
                    part = behind - part
                direction += factors[k] * part
        directions += (direction,)
    return directions


@triton.jit
def applied(
    data: Data, xs: tl.tuple, previous: tl.tuple, theta: tl.tensor, site: Site, PLAN: tl.constexpr
) -> tl.tuple:
    """`A x` for variables in memory; or `A (x + theta (x - previous))`."""
    ahead = ()
    for axis in tl.static_range(len(PLAN.axes)):
        if PLAN.axes[axis].has_differences:
            ahead += (_points(xs, previous, theta, beside(site, axis, 1, PLAN), PLAN),)
        else:
            ahead += ((),)
    here = _points(xs, previous, theta, site, PLAN)
    return forward(here, ahead, tap_factors(data, PLAN), site, PLAN)


@triton.jit
def _points(
    xs: tl.tuple, previous: tl.tuple, theta: tl.tensor, site: Site, PLAN: tl.constexpr
) -> tl.tuple:
    points = load(planes_of(xs, site, PLAN), site)
    if previous is not None:
        points = beyond(points, load(planes_of(previous, site, PLAN), site), theta)
    return points
