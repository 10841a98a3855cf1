"""The passes in which each lane touches only its own primal entries."""

import triton
import triton.language as tl

from torch_apda.backends.triton.kernels.descent import descended, load_start
from torch_apda.backends.triton.kernels.language import clamped, kernel
from torch_apda.backends.triton.kernels.penalties import load_prox
from torch_apda.backends.triton.kernels.sites import (
    Site,
    components_of,
    load,
    locate,
    planes_of,
    store,
)
from torch_apda.backends.triton.kernels.stencils import plus_adjoint, tap_factors
from torch_apda.backends.triton.records import Data, Primal


@kernel
def descend(
    data: Data,
    primal: Primal,
    duals: tl.tuple,
    tau: tl.float64,
    PLAN: tl.constexpr,
    maxnreg: tl.constexpr,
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
    data: Data, primal: Primal, momentum: tl.float64, PLAN: tl.constexpr, maxnreg: tl.constexpr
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
    PLAN: tl.constexpr,
) -> None:
    """`Variable.move_to`."""
    store((primal.previous_gradient,), load((primal.gradient,), site), site)
    store(planes_of(primal.previous, site, PLAN), values, site)
    store(planes_of(primal.xs, site, PLAN), targets, site)


@kernel
def adjoint(
    data: Data,
    primal: Primal,
    duals: tl.tuple,
    PLAN: tl.constexpr,
    maxnreg: tl.constexpr,
) -> None:
    """`points = A^T y`."""
    site = locate(data.shape, 0, PLAN)
    zeros = tl.full([PLAN.lanes], 0, data.numbers.dtype.element_ty)
    sources, targets = components_of(duals, site, PLAN), planes_of(primal.points, site, PLAN)
    ys, factors = load(sources, site), tap_factors(data, site, PLAN)
    directions = plus_adjoint(zeros, ys, sources, data, factors, site, len(targets), PLAN)
    store(targets, directions, site)
