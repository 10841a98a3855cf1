"""The block's operators and their adjoints, a tap at a time. `K` is a tap's index."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from torch_apda._kernels.triton.kernels.language import beyond
from torch_apda._kernels.triton.kernels.sites import (
    Site,
    beside,
    coefficient,
    load,
    neighbour,
    planes_of,
)
from torch_apda._kernels.triton.records import Data


@triton.jit
def tap_factors(data: Data, site: Site, PLAN: constexpr) -> tl.tuple:
    factors = ()
    for k in tl.static_range(len(PLAN.taps)):
        factors += (coefficient(data, PLAN.taps[k].factor, site),)
    return factors


@triton.jit
def forward(
    parts: tl.tuple, factors: tl.tuple, DTYPE: constexpr, site: Site, PLAN: constexpr
) -> tl.tuple:
    """`A x` by component, from each tap's value or difference."""
    images = ()
    for group in tl.static_range(len(PLAN.groups)):
        for component in tl.static_range(
            tl.constexpr(PLAN.groups[group].first), tl.constexpr(PLAN.groups[group].end)
        ):
            image = tl.full([PLAN.lanes], 0, DTYPE)
            for k in tl.static_range(len(PLAN.taps)):
                if PLAN.taps[k].component == component:
                    image += factors[k] * _inside(parts[k], site, k, PLAN)
            images += (image,)
    return images


@triton.jit
def _inside(x: tensor, site: Site, K: constexpr, PLAN: constexpr) -> tensor:
    """`x`, but zero at the edges that stop the tap."""
    AXIS: constexpr = PLAN.taps[K].axis
    SECOND: constexpr = PLAN.taps[K].second_axis
    if PLAN.taps[K].stops_at_edge:
        x = tl.where(site.coordinates[AXIS] < site.extents[AXIS] - 1, x, 0.0)
    if PLAN.taps[K].second_stops_at_edge:
        edge = 0 if SECOND == AXIS else site.extents[SECOND] - 1
        x = tl.where(site.coordinates[SECOND] != edge, x, 0.0)
    return x


@triton.jit
def plus_adjoint(
    gradient: tensor,
    ys: tl.tuple,
    sources: tl.tuple,
    data: Data,
    factors: tl.tuple,
    site: Site,
    PLANES: constexpr,
    PLAN: constexpr,
) -> tl.tuple:
    """`A^T y` by plane, plus the `gradient` in the first. With no halo, `sources` are pointers."""
    directions = ()
    for plane in tl.static_range(PLANES):
        direction = gradient if plane == 0 else tl.full([PLAN.lanes], 0, gradient.dtype)
        for k in tl.static_range(len(PLAN.taps)):
            if PLAN.taps[k].plane == plane:
                y = _inside(ys[PLAN.taps[k].component], site, k, PLAN)
                source = sources[PLAN.taps[k].component]
                direction += _adjoint_tap(y, source, data, factors[k], site, k, PLAN)
        directions += (direction,)
    return directions


@triton.jit
def _adjoint_tap(
    y: tensor,
    source: tensor,
    data: Data,
    factor: tensor,
    site: Site,
    K: constexpr,
    PLAN: constexpr,
) -> tensor:
    AXIS: constexpr = PLAN.taps[K].axis
    SECOND: constexpr = PLAN.taps[K].second_axis
    if not PLAN.taps[K].is_difference:
        found = factor * y
    elif PLAN.has_halo:
        behind = neighbour(factor * source if PLAN.taps[K].is_gated else source, AXIS, -1, PLAN)
        if PLAN.taps[K].stops_at_edge:
            behind = tl.where(site.coordinates[AXIS] > 0, behind, 0.0)
        found = behind - factor * y if PLAN.taps[K].is_gated else factor * (behind - y)
    else:
        back = beside(site, AXIS, -1, PLAN)
        found = _flow(source, data, back, K, PLAN) - factor * y
        if SECOND == AXIS:
            found += _flow(source, data, beside(site, AXIS, 1, PLAN), K, PLAN) - factor * y
        elif SECOND >= 0:
            corner = _flow(source, data, beside(back, SECOND, -1, PLAN), K, PLAN)
            found = corner - _flow(source, data, beside(site, SECOND, -1, PLAN), K, PLAN) - found
    return found


@triton.jit
def _flow(source: tensor, data: Data, site: Site, K: constexpr, PLAN: constexpr) -> tensor:
    """The dual in memory at that site, times the tap's factor there."""
    y = _inside(tl.load(source + site.offset, site.is_present, 0.0), site, K, PLAN)
    return coefficient(data, PLAN.taps[K].factor, site) * y


@triton.jit
def applied(
    data: Data, xs: tl.tuple, previous: tl.tuple, theta: tensor, site: Site, PLAN: constexpr
) -> tl.tuple:
    """`A x` for variables in memory; or `A (x + theta (x - previous))`."""
    parts = ()
    for k in tl.static_range(len(PLAN.taps)):
        parts += (_tap(xs, previous, theta, site, k, PLAN),)
    return forward(parts, tap_factors(data, site, PLAN), data.numbers.dtype.element_ty, site, PLAN)


@triton.jit
def _tap(
    xs: tl.tuple,
    previous: tl.tuple,
    theta: tensor,
    site: Site,
    K: constexpr,
    PLAN: constexpr,
) -> tensor:
    """The compiler merges the loads that taps repeat."""
    AXIS: constexpr = PLAN.taps[K].axis
    SECOND: constexpr = PLAN.taps[K].second_axis
    PLANE: constexpr = PLAN.taps[K].plane
    x = _point(xs, previous, theta, site, PLANE, PLAN)
    found = x
    if PLAN.taps[K].is_difference:
        ahead = beside(site, AXIS, 1, PLAN)
        found = _point(xs, previous, theta, ahead, PLANE, PLAN) - x
        if SECOND == AXIS:
            found += _point(xs, previous, theta, beside(site, AXIS, -1, PLAN), PLANE, PLAN) - x
        elif SECOND >= 0:
            corner = _point(xs, previous, theta, beside(ahead, SECOND, 1, PLAN), PLANE, PLAN)
            across = _point(xs, previous, theta, beside(site, SECOND, 1, PLAN), PLANE, PLAN)
            found = corner - across - found
    return found


@triton.jit
def _point(
    xs: tl.tuple,
    previous: tl.tuple,
    theta: tensor,
    site: Site,
    PLANE: constexpr,
    PLAN: constexpr,
) -> tensor:
    point = load((planes_of(xs, site, PLAN)[PLANE],), site)
    if previous is not None:
        point = beyond(point, load((planes_of(previous, site, PLAN)[PLANE],), site), theta)
    return point[0]
