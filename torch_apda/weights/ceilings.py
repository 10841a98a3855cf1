"""Ceilings on the noise, from how often neighbouring pixels nearly agree.

Adding a signal to Gaussian noise can only make small differences rarer (Anderson, 1955). Edges,
print and points have much power, but leave most differences as small as the true noise makes them.
"""

import functools
import itertools

import torch
from torch import Tensor

from torch_apda.weights.patches import Patches, along, cosines

_QUANTILE = 0.25
_VALUES = 2**11  # to find it within a few per cent
_FINE_STEP = 1 / 16  # of the range: coarser steps may be a drawing's tones


def noise_ceilings(
    patches: Patches, spectrum: Tensor, may_be_counts: bool = False, among: Tensor | None = None
) -> list[float]:
    """The most noise of this spectrum that flat patches hold, by each kind of difference.

    Each is a multiple of its deviation.
    """
    generator, least = torch.Generator().manual_seed(0), _VALUES // patches.orders.numel()
    flat = patches.flattest(0.1, patches.orders > 0, least, among)
    flat = flat[:: -(-len(flat) // (8 * least))]
    pixels, (low, high) = patches.pixels[flat], patches.limits
    # Clipping and rounding make neighbours agree in spite of noise.
    share = _QUANTILE + min(float(((pixels == low) | (pixels == high)).double().mean()), 0.5) / 2
    step = float(pixels.unique().diff().min())
    if step <= (high - low) * (0.5 if may_be_counts else _FINE_STEP):
        pixels = pixels + step * torch.empty_like(pixels).uniform_(generator=generator)

    drawn = spectrum.new_empty(8 * least, *spectrum.shape).normal_(generator=generator)
    drawn *= spectrum.sqrt()
    for axis, size in enumerate(spectrum.shape, 1):
        drawn = along(drawn, axis, cosines(size).T)
    return (_small_differences(pixels, share) / _small_differences(drawn, share)).tolist()


def _small_differences(pixels: Tensor, share: float) -> Tensor:
    """A quantile of those along each axis, across all axes, and along each diagonal."""
    axes = [axis for axis in range(2, pixels.ndim) if pixels.shape[axis] > 1]
    differences = [pixels.diff(dim=axis) for axis in axes]
    if len(axes) > 1:
        differences.append(functools.reduce(lambda x, axis: x.diff(dim=axis), axes, pixels))
    for first, second in itertools.combinations(axes, 2):
        for x in (pixels, pixels.flip(first)):
            x = x.movedim((first, second), (-2, -1))
            differences.append(x[..., 1:, 1:] - x[..., :-1, :-1])
    sizes = [x.square().sum(1).flatten() for x in differences]
    return torch.stack([x.kthvalue(1 + int(share * len(x))).values for x in sizes]).sqrt()
