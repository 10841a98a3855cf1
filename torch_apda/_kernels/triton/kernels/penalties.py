"""Each penalty's formulas, once: sums of lengths with their Huber form, and the entrywise prox."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from torch_apda._kernels.triton.kernels.language import clamped, ratio, root, tiny
from torch_apda._kernels.triton.kernels.sites import Site, coefficient
from torch_apda._kernels.triton.records import HIGH, LOW, THRESHOLD, Data


class Ball(NamedTuple):
    """Where one term's duals live, and how they step."""

    radius: Any
    metric: Any  # with the term's scale
    delta: Any


class ProxValues(NamedTuple):
    low: Any
    high: Any
    threshold: Any


@triton.jit
def load_balls(data: Data, site: Site, PLAN: constexpr) -> tl.tuple:
    """A `Ball`'s fields for each term. Triton before 3.7 would drop their names here."""
    balls = ()
    for term in tl.static_range(len(PLAN.terms)):
        radius = coefficient(data, PLAN.terms[term].radius, site)
        metric = coefficient(data, PLAN.terms[term].radius + 1, site)
        balls += ((radius, metric, tl.load(data.numbers + PLAN.terms[term].radius + 2)),)
    return balls


@triton.jit
def load_prox(data: Data, site: Site, PLAN: constexpr) -> ProxValues:
    low, high, threshold = 0.0, 0.0, 0.0
    if PLAN.has_box:
        low, high = coefficient(data, LOW, site), coefficient(data, HIGH, site)
    if PLAN.has_threshold:
        threshold = coefficient(data, THRESHOLD, site)
    return ProxValues(low, high, threshold)


@triton.jit
def proximal(x: tensor, step: tensor, prox: ProxValues, PLAN: constexpr) -> tensor:
    if PLAN.has_threshold:
        x -= clamped(x, -step * prox.threshold, step * prox.threshold)
    if PLAN.has_box:
        x = clamped(x, prox.low, prox.high)
    return x


@triton.jit
def threshold_dual(x: tensor, step: tensor, prox: ProxValues) -> tensor:
    """The subgradient of L1 that `proximal` goes along."""
    return clamped(ratio(x, step), -prox.threshold, prox.threshold)


@triton.jit
def _length(vectors: tl.tuple, site: Site, GROUP: constexpr, PLAN: constexpr) -> tensor:
    """In every lane of a group. A tile holds the whole of each axis that a term joins."""
    FIRST: constexpr = PLAN.groups[GROUP].first
    TERM: constexpr = PLAN.groups[GROUP].term
    squares = vectors[FIRST] * vectors[FIRST]
    for component in tl.static_range(FIRST + 1, tl.constexpr(PLAN.groups[GROUP].end)):
        squares += vectors[component] * vectors[component]
    for axis in tl.static_range(len(PLAN.axes)):
        if PLAN.terms[TERM].joins[axis]:
            squares = _shared(tl.where(site.is_present, squares, 0.0), axis, PLAN)
    return tl.abs(vectors[FIRST]) if PLAN.groups[GROUP].is_entrywise else root(squares)


@triton.jit
def _shared(x: tensor, AXIS: constexpr, PLAN: constexpr) -> tensor:
    """The sum along an axis, in each of the lanes that it came from."""
    SIDE: constexpr = PLAN.axes[AXIS].side
    INNER: constexpr = PLAN.axes[AXIS].lane_stride
    OUTER: constexpr = PLAN.lanes // (SIDE * INNER)
    sums = tl.sum(tl.reshape(x, [OUTER, SIDE, INNER]), 1, keep_dims=True)
    return tl.reshape(tl.broadcast_to(sums, [OUTER, SIDE, INNER]), [PLAN.lanes])


@triton.jit
def _over_length(radius: tensor, length: tensor, least: tensor) -> tensor:
    """`radius / max(length, least)`, or 0 where both are so small that it would overflow."""
    divisor = tl.where(length > least, length, least)
    return tl.where(divisor > (1 + radius) * tiny(divisor), ratio(radius, divisor), 0.0)


@triton.jit
def ascended(
    ys: tl.tuple,
    images: tl.tuple,
    sigma: tensor,
    balls: tl.tuple,
    site: Site,
    PLAN: constexpr,
) -> tl.tuple:
    """`prox(y + step A x)`, for the prox of `step g*`: a projection, which Huber's delta damps."""
    moved, projected = (), ()
    for group in tl.static_range(len(PLAN.groups)):
        ball = Ball(*balls[PLAN.groups[group].term])
        step = sigma * ball.metric
        for component in tl.static_range(
            tl.constexpr(PLAN.groups[group].first), tl.constexpr(PLAN.groups[group].end)
        ):
            moved += (ys[component] + step * images[component],)
        least = ball.radius
        if PLAN.terms[PLAN.groups[group].term].is_smooth:
            least += step * ball.delta
        factor = _over_length(ball.radius, _length(moved, site, group, PLAN), least)
        for component in tl.static_range(
            tl.constexpr(PLAN.groups[group].first), tl.constexpr(PLAN.groups[group].end)
        ):
            projected += (moved[component] * factor,)
    return projected


@triton.jit
def penalty(images: tl.tuple, balls: tl.tuple, site: Site, PLAN: constexpr) -> tensor:
    """The summands of `g(A x)`, each in its group's first lane."""
    total = tl.full([PLAN.lanes], 0, images[0].dtype)
    for group in tl.static_range(len(PLAN.groups)):
        ball = Ball(*balls[PLAN.groups[group].term])
        value = _length(images, site, group, PLAN)
        if PLAN.terms[PLAN.groups[group].term].is_smooth:
            parabola = ratio(value * value, 2 * ball.delta)
            value = tl.where(value < ball.delta, parabola, value - 0.5 * ball.delta)
        for axis in tl.static_range(len(PLAN.axes)):
            if PLAN.terms[PLAN.groups[group].term].joins[axis]:
                value = tl.where(site.coordinates[axis] == 0, value, 0.0)
        total += ball.radius * value
    return total


@triton.jit
def gap_and_size(
    images: tl.tuple, ys: tl.tuple, balls: tl.tuple, site: Site, PLAN: constexpr
) -> tl.tuple:
    """The summands of `g(A x) + g*(y) - <A x, y>`, and of the duals' squared length."""
    gap = penalty(images, balls, site, PLAN)
    size = tl.full([PLAN.lanes], 0, tl.float64)
    for group in tl.static_range(len(PLAN.groups)):
        ball = Ball(*balls[PLAN.groups[group].term])
        inverse = ratio(tl.full((), 1, gap.dtype), ball.metric)
        for component in tl.static_range(
            tl.constexpr(PLAN.groups[group].first), tl.constexpr(PLAN.groups[group].end)
        ):
            y = ys[component]
            gap -= y * images[component]
            if PLAN.terms[PLAN.groups[group].term].is_smooth:
                gap += tl.where(y != 0, 0.5 * ball.delta * ratio(y, ball.radius) * y, 0.0)
            size += y.to(tl.float64) * (y * inverse).to(tl.float64)
    return gap, size
