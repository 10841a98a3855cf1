"""The primal half of a step: `prox(x - tau (grad f + A^T y))`."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from torch_apda.backends.triton.kernels.penalties import load_prox, proximal, threshold_dual
from torch_apda.backends.triton.kernels.sites import Site, coefficient, load, planes_of
from torch_apda.backends.triton.kernels.stencils import plus_adjoint
from torch_apda.backends.triton.records import METRIC, Data, Primal


class Start(NamedTuple):
    """What a descent reads beside the duals. No sweep changes it."""

    xs: Any  # by plane
    gradient: Any
    step: Any
    prox: Any


@triton.jit
def load_or_zeros(pointer: tl.tensor, data: Data, site: Site, PLAN: tl.constexpr) -> tl.tensor:
    if pointer is None:
        found = tl.full([PLAN.lanes], 0, data.numbers.dtype.element_ty)
    else:
        found = tl.load(pointer + site.offset, site.is_present, 0.0)
    return found


@triton.jit
def load_start(data: Data, primal: Primal, tau: tl.tensor, site: Site, PLAN: tl.constexpr) -> Start:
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
    dual: tl.tensor,
    site: Site,
    PLAN: tl.constexpr,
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
