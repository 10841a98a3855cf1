"""The passes that move the variables and the duals: by halves of a step, or by whole sweeps."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from triton.language import constexpr, float64, int32, tensor

from torch_apda._kernels.triton.kernels.language import beyond, clamped, kernel, ratio
from torch_apda._kernels.triton.kernels.measures import add_up, prox_sums
from torch_apda._kernels.triton.kernels.penalties import (
    ascended,
    load_balls,
    load_prox,
    proximal,
    threshold_dual,
)
from torch_apda._kernels.triton.kernels.sites import (
    Site,
    coefficient,
    components_of,
    load,
    locate,
    neighbour,
    planes_of,
    store,
)
from torch_apda._kernels.triton.kernels.stencils import applied, forward, plus_adjoint, tap_factors
from torch_apda._kernels.triton.records import METRIC, Data, Duals, Primal, Tally


class Start(NamedTuple):
    """What a descent reads beside the duals. No sweep changes it."""

    xs: Any  # by plane
    gradient: Any
    step: Any
    prox: Any


@triton.jit
def load_or_zeros(pointer: tensor, data: Data, site: Site, PLAN: constexpr) -> tensor:
    if pointer is None:
        found = tl.full([PLAN.lanes], 0, data.numbers.dtype.element_ty)
    else:
        found = tl.load(pointer + site.offset, site.is_present, 0.0)
    return found


@triton.jit
def load_start(data: Data, primal: Primal, tau: tensor, site: Site, PLAN: constexpr) -> Start:
    return Start(
        load(planes_of(primal.xs, site, PLAN), site),
        load_or_zeros(primal.gradient, data, site, PLAN),
        tau * coefficient(data, METRIC, site),
        load_prox(data, site, PLAN),
    )


@triton.jit
def descended(
    start: Start,
    ys: tl.tuple,
    sources: tl.tuple,
    data: Data,
    factors: tl.tuple,
    dual: tensor,
    site: Site,
    PLAN: constexpr,
) -> tl.tuple:
    """The points, by plane. The threshold's subgradient is stored at `dual`, if there is one."""
    directions = plus_adjoint(start.gradient, ys, sources, data, factors, site, len(start.xs), PLAN)
    x = start.xs[0] - start.step * directions[0]
    if dual is not None:
        tl.store(dual + site.offset, threshold_dual(x, start.step, start.prox), site.is_owned)
    points = (proximal(x, start.step, start.prox, PLAN),)
    for plane in tl.static_range(1, len(start.xs)):
        points += (start.xs[plane] - start.step * directions[plane],)
    return points


@kernel
def descend(
    data: Data,
    primal: Primal,
    duals: tl.tuple,
    tau: float64,
    PLAN: constexpr,
    maxnreg: constexpr,
) -> None:
    """Store the points if there is room for them; or else move there."""
    site = locate(data.shape, 0, PLAN)
    start = load_start(data, primal, tl.full((), tau, data.numbers.dtype.element_ty), site, PLAN)
    sources = components_of(duals, site, PLAN)
    ys, factors = load(sources, site), tap_factors(data, site, PLAN)
    points = descended(start, ys, sources, data, factors, primal.threshold_dual, site, PLAN)
    if primal.points is None:
        _move(primal, start.xs, points, site, PLAN)
    else:
        store(planes_of(primal.points, site, PLAN), points, site)


@kernel
def extrapolate(
    data: Data, primal: Primal, momentum: float64, PLAN: constexpr, maxnreg: constexpr
) -> None:
    site = locate(data.shape, 0, PLAN)
    momentum = tl.full((), momentum, data.numbers.dtype.element_ty)
    stored = planes_of(primal.extrapolations, site, PLAN)
    values, last = load(planes_of(primal.xs, site, PLAN), site), load(stored, site)
    points, prox = load(planes_of(primal.points, site, PLAN), site), load_prox(data, site, PLAN)
    targets, extrapolations = (), ()
    for plane in tl.static_range(len(points)):
        x = points[plane]
        z = x + momentum * (x - values[plane] + last[plane])
        if PLAN.has_box and plane == 0:
            z = clamped(z, prox.low, prox.high)
        z = tl.where(momentum == 0, x, z)
        targets += (z,)
        extrapolations += (z - x,)
    _move(primal, values, targets, site, PLAN)
    store(stored, extrapolations, site)


@triton.jit
def _move(
    primal: Primal,
    values: tl.tuple,
    targets: tl.tuple,
    site: Site,
    PLAN: constexpr,
) -> None:
    """`Variable.move_to`."""
    store((primal.previous_gradient,), load((primal.gradient,), site), site)
    store(planes_of(primal.previous, site, PLAN), values, site)
    store(planes_of(primal.xs, site, PLAN), targets, site)


@kernel
def ascend(
    data: Data,
    primal: Primal,
    source: Duals,
    target: Duals,
    theta: float64,
    sigma: float64,
    momentum: float64,
    PLAN: constexpr,
    maxnreg: constexpr,
) -> None:
    """A dual step from `source.extrapolated`, with `theta` if there are previous values.

    With room for extrapolated duals, the step is also carried on by `momentum`.
    """
    DTYPE: constexpr = data.numbers.dtype.element_ty
    site = locate(data.shape, 0, PLAN)
    images = applied(data, primal.xs, primal.previous, tl.full((), theta, DTYPE), site, PLAN)
    starts = load(components_of(source.extrapolated, site, PLAN), site)
    balls = load_balls(data, site, PLAN)
    ys = ascended(starts, images, tl.full((), sigma, DTYPE), balls, site, PLAN)
    if target.extrapolated is not None:
        old = load(components_of(source.ys, site, PLAN), site)
        leading = beyond(ys, old, tl.full((), momentum, DTYPE))
        store(components_of(target.extrapolated, site, PLAN), leading, site)
    store(components_of(target.ys, site, PLAN), ys, site)


@kernel
def sweep(
    data: Data,
    primal: Primal,
    source: Duals,
    target: Duals,
    tally: Tally,
    tau: float64,
    sigma: float64,
    first_age: int32,
    count: int32,
    finishes: int32,
    keeps_duals: int32,
    keeps_momentum: int32,
    PLAN: constexpr,
    maxnreg: constexpr,
) -> None:
    """To finish is to store the points and, given a `tally`, their `ProxSums`.

    The duals stay in registers. Each sweep, and the finish, spoils one more entry of the tile's
    rim. Other programs read that rim, so the duals are written to other buffers.
    """
    DTYPE: constexpr = data.numbers.dtype.element_ty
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
def _images(points: tl.tuple, factors: tl.tuple, site: Site, PLAN: constexpr) -> tl.tuple:
    parts = ()
    for k in tl.static_range(len(PLAN.taps)):
        x = points[PLAN.taps[k].plane]
        if PLAN.taps[k].is_difference:
            x = neighbour(x, PLAN.taps[k].axis, 1, PLAN) - x
        parts += (x,)
    return forward(parts, factors, points[0].dtype, site, PLAN)
