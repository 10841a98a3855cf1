"""The passes of a splitting over rows of coefficients. Their twins are in `plain_splitting.py`."""

import triton.language as tl

from torch_apda.backends.triton.kernels.language import kernel, ratio
from torch_apda.backends.triton.kernels.sites import coefficient, load, locate, store
from torch_apda.backends.triton.kernels.sums import add_up, tile_sums
from torch_apda.backends.triton.records import ACROSS, ALONG, CURVATURE, WEIGHT, Data, Tally


@kernel
def spectral_step(
    data: Data,
    arrays: tl.tuple,
    floor: tl.float64,
    tau: tl.float64,
    stiffness: tl.float64,
    box_stiffness: tl.float64,
    relaxation: tl.float64,
    PLAN: tl.constexpr,
    maxnreg: tl.constexpr,
) -> None:
    DTYPE: tl.constexpr = data.numbers.dtype.element_ty
    site = locate(data.shape, 0, PLAN)
    step, force = load(arrays, site)
    metric = coefficient(data, CURVATURE, site) + tl.full((), floor, DTYPE)
    laplacian = coefficient(data, ACROSS, site) + coefficient(data, ALONG, site)
    system = metric + tl.full((), stiffness, DTYPE) * laplacian + tl.full((), box_stiffness, DTYPE)
    residual = metric * step + tl.full((), tau, DTYPE) * force
    store((arrays[0],), (step - tl.full((), relaxation, DTYPE) * ratio(residual, system),), site)


@kernel
def spectral_sums(
    data: Data,
    arrays: tl.tuple,
    tally: Tally,
    floor: tl.float64,
    tau: tl.float64,
    PLAN: tl.constexpr,
    maxnreg: tl.constexpr,
) -> None:
    site = locate(data.shape, 0, PLAN)
    step, force, start = [x.to(tl.float64) for x in load(arrays, site)]
    weight = coefficient(data, WEIGHT, site)
    metric = coefficient(data, CURVATURE, site) + tl.full((), floor, weight.dtype)
    heavy, light = (weight * metric).to(tl.float64), ratio(weight, metric).to(tl.float64)
    push = tl.full((), tau, tl.float64) * force
    left = metric.to(tl.float64) * step + push
    lengths = heavy * step * step, heavy * step * start, heavy * start * start
    add_up(tile_sums(lengths + (light * left * left, light * push * push), site), tally)
