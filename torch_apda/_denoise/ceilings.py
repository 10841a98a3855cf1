"""Ceilings on the noise, from how often differences or Fourier coefficients are small.

Adding a signal to Gaussian noise can only make small values of these rarer (Anderson, 1955). Edges,
print and points have much power, but leave most differences as small as the true noise makes them.
Regular patterns do the same with most frequencies.
"""

import functools
import itertools
import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_apda._denoise.patches import Patches, along, cosines, on_fourier_grid

_QUANTILE = 0.25
_VALUES = 2**11  # to find it within a few per cent
_BLOCK_SIDES = {1: 128, 2: 32, 3: 16}  # enough to resolve a pattern that a patch cannot
_FINE_STEP = 1 / 16  # of the range: coarser steps may be a drawing's tones


def noise_ceilings(
    patches: Patches, spectrum: Tensor, may_be_counts: bool = False, among: Tensor | None = None
) -> list[float]:
    """The most noise of this spectrum that flat patches hold, by each kind of difference.

    Each is a multiple of its deviation.
    """
    generator, least = torch.Generator().manual_seed(0), _VALUES // patches.orders.numel()
    flat = patches.flattest(0.1, None, among, least)
    flat = flat[:: -(-len(flat) // (8 * least))]
    pixels, (low, high) = patches.pixels[flat], patches.limits
    # Clipping and rounding make neighbours agree in spite of noise.
    share = _QUANTILE + min(float(((pixels == low) | (pixels == high)).double().mean()), 0.5) / 2
    step = float(np.diff(np.unique(pixels.numpy())).min())
    if step <= (high - low) * (0.5 if may_be_counts else _FINE_STEP):
        pixels = pixels + step * torch.empty_like(pixels).uniform_(generator=generator)

    drawn = spectrum.new_empty(8 * least, *spectrum.shape).normal_(generator=generator)
    drawn *= spectrum.sqrt()
    for axis, size in enumerate(spectrum.shape, 1):
        drawn = along(drawn, axis, cosines(size).T)
    pairs = zip(_small_differences(pixels, share), _small_differences(drawn, share), strict=True)
    return [float(seen / usual) if usual else 0.0 for seen, usual in pairs]


def _small_differences(pixels: Tensor, share: float) -> NDArray:
    """A quantile of those along each axis, across all axes, and along each diagonal."""
    axes = [axis for axis in range(2, pixels.ndim) if pixels.shape[axis] > 1]
    differences = [pixels.diff(dim=axis) for axis in axes]
    if len(axes) > 1:
        differences.append(functools.reduce(lambda x, axis: x.diff(dim=axis), axes, pixels))
    for first, second in itertools.combinations(axes, 2):
        for x in (pixels, pixels.flip(first)):
            x = x.movedim((first, second), (-2, -1))
            differences.append(x[..., 1:, 1:] - x[..., :-1, :-1])
    squares = [x.square().sum(1).flatten().numpy() for x in differences]
    return np.sqrt([np.partition(x, int(share * len(x)))[int(share * len(x))] for x in squares])


def spectral_ceiling(data: Tensor, deviations: Tensor, spectrum: Tensor) -> float:
    """The most noise of this spectrum, times these local deviations, that the data holds.

    It is a multiple of the deviation. The data has the shape (images, channels, *sizes).
    """
    sides = [min(_BLOCK_SIDES[data.ndim - 2], size) for size in data.shape[2:]]
    within, window = list(range(-len(sides), 0)), data.new_ones(())
    blocks = torch.cat([along(data, 1, cosines(data.shape[1])), deviations], 1)
    for axis, side in enumerate(sides, 2):
        blocks = blocks.unfold(axis, side, side)
        places = torch.arange(side, dtype=data.dtype, device="cpu") + 0.5
        window = window[..., None] * torch.sin(math.pi / side * places).square()
    blocks = blocks.movedim(1, -len(sides) - 1).flatten(0, len(sides))
    blocks, deviations = blocks.tensor_split([-1], 1)
    power = torch.fft.fftn((blocks - blocks.mean(within, True)) * window, dim=within).abs().square()
    expected = on_fourier_grid(spectrum, sides) * (deviations * window).square().sum(within, True)
    power, expected = power[expected > 0], expected[expected > 0]
    if not len(expected):
        return math.inf
    # The median is by the noise's power. That of noise alone is log(2).
    ratios, order = (power / expected).sort()
    totals = expected[order].cumsum(0)
    return math.sqrt(ratios[torch.searchsorted(totals, totals[-1] / 2)] / math.log(2))
