"""The dual half of a step. Each lane touches only its own duals, so it can work in place."""

import triton.language as tl

from torch_apda.backends.triton.kernels.language import beyond, kernel
from torch_apda.backends.triton.kernels.penalties import (
    ascended,
    load_balls,
)
from torch_apda.backends.triton.kernels.sites import (
    components_of,
    load,
    locate,
    store,
)
from torch_apda.backends.triton.kernels.stencils import applied
from torch_apda.backends.triton.records import Data, Duals, Primal


@kernel
def ascend(
    data: Data,
    primal: Primal,
    source: Duals,
    target: Duals,
    theta: tl.float64,
    sigma: tl.float64,
    momentum: tl.float64,
    PLAN: tl.constexpr,
    maxnreg: tl.constexpr,
) -> None:
    """A dual step from `source.extrapolated`, with `theta` if there are previous values.

    With room for extrapolated duals, the step is also carried on by `momentum`.
    """
    DTYPE: tl.constexpr = data.numbers.dtype.element_ty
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
