"""The passes of a splitting around its transforms. Their twins are in `plain_splitting.py`."""

import triton
import triton.language as tl

from torch_apda.backends.triton.kernels.language import kernel, ratio
from torch_apda.backends.triton.kernels.sites import Site, coefficient, load, locate, store
from torch_apda.backends.triton.kernels.sums import add_up, tile_sums
from torch_apda.backends.triton.records import ACROSS, ALONG, WEIGHT, Data, Tally


@kernel
def spectral_step(
    data: Data,
    arrays: tl.tuple,
    stiffness: tl.float64,
    relaxation: tl.float64,
    PLAN: tl.constexpr,
    maxnreg: tl.constexpr,
) -> None:
    DTYPE: tl.constexpr = data.numbers.dtype.element_ty
    site = locate(data.shape, 0, PLAN)
    step, direction = load(arrays, site)
    laplacian = coefficient(data, ACROSS, site) + coefficient(data, ALONG, site)
    system = 1 + tl.full((), stiffness, DTYPE) * laplacian
    residual = step + direction
    store((arrays[0],), (step - tl.full((), relaxation, DTYPE) * ratio(residual, system),), site)


@kernel
def spectral_sums(
    data: Data, arrays: tl.tuple, tally: Tally, PLAN: tl.constexpr, maxnreg: tl.constexpr
) -> None:
    site = locate(data.shape, 0, PLAN)
    step, direction = [x.to(tl.float64) for x in load(arrays, site)]
    weight, residual = coefficient(data, WEIGHT, site).to(tl.float64), step + direction
    add_up(tile_sums((weight * step * step, weight * residual * residual), site), tally)


@kernel
def fold(
    data: Data,
    source: tl.tensor,
    target: tl.tensor,
    is_inverse: tl.int32,
    PLAN: tl.constexpr,
    maxnreg: tl.constexpr,
) -> None:
    """Along the middle one of three axes, as is `mix`."""
    site = locate(data.shape, 0, PLAN)
    at, extent = site.coordinates[1], site.extents[1]
    if is_inverse:
        origin = tl.where(at % 2 == 0, at // 2, extent - 1 - at // 2)
    else:
        origin = tl.where(2 * at < extent, 2 * at, 2 * (extent - at) - 1)
    store((target,), load((source + (origin - at) * site.strides[1],), site), site)


@kernel
def mix(
    data: Data,
    source: tl.tensor,
    target: tl.tensor,
    factors: tl.tensor,
    PLAN: tl.constexpr,
    maxnreg: tl.constexpr,
) -> None:
    """Each lane has a complex number."""
    site = locate(data.shape, 0, PLAN)
    at, extent = site.coordinates[1], site.extents[1]
    opposite = site.offset + (tl.where(at == 0, 0, extent - at) - at) * site.strides[1]
    own = _product(source + 2 * site.offset, factors + 2 * at, site)
    other = _product(source + 2 * opposite, factors + 2 * (extent + at), site)
    for part in tl.static_range(2):
        tl.store(target + 2 * site.offset + part, own[part] + other[part], site.is_owned)


@kernel
def combine(
    data: Data,
    arrays: tl.tuple,
    target: tl.tensor,
    first_factor: tl.float64,
    second_factor: tl.float64,
    third_factor: tl.float64,
    PRESENT: tl.constexpr,
    PLAN: tl.constexpr,
    maxnreg: tl.constexpr,
) -> None:
    """Each summand has a weight, an array and a subtrahend. `PRESENT` has a bit for each."""
    DTYPE: tl.constexpr = target.dtype.element_ty
    site, factors = locate(data.shape, 0, PLAN), (first_factor, second_factor, third_factor)
    total = tl.full([PLAN.lanes], 0, DTYPE)
    for k in tl.static_range(len(arrays) // 3):
        term = load((arrays[3 * k + 1],), site)[0]
        if (PRESENT >> (3 * k + 2)) & 1:
            term -= load((arrays[3 * k + 2],), site)[0]
        if (PRESENT >> (3 * k)) & 1:
            term *= load((arrays[3 * k],), site)[0]
        total += tl.full((), factors[k], DTYPE) * term
    store((target,), (total,), site)


@triton.jit
def _product(first: tl.tensor, second: tl.tensor, site: Site) -> tl.tuple:
    a, b, c, d = [tl.load(x, site.is_present, 0.0) for x in (first, first + 1, second, second + 1)]
    return a * c - b * d, a * d + b * c
