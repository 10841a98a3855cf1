"""The TV weight with the least estimated error in denoising.

The estimate is Stein's (SURE), with one random probe for its divergence (Ramani et al., 2008).
The probe has the noise's own spectrum, so correlated noise counts in full.
"""

import itertools
import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_apda.penalties import TV
from torch_apda.prox.denoiser import Denoiser
from torch_apda.weights import noise
from torch_apda.weights.noise import Growth
from torch_apda.weights.patches import LEAST_PATCHES, Patches
from torch_apda.weights.search import least_point

_TILE_SIDES = {1: 4096, 2: 64, 3: 20}
_BRIGHTNESS_REACH = {1: 12, 2: 2, 3: 1}
_NOISE_PIXELS, _RISK_PIXELS, _LEAST_PIXELS = 2**19, 2**16, 2**14
_NEARLY_WHITE, _CORRELATED = 1.6, 2.5  # a spectrum's peak over its mean
_FLAT, _NEARLY_FLAT, _TEXTURED = 1.2, 1.5, 4.5  # the measured spectrum's peak over the noise's
_LEAST_CONTRAST = 1.5  # the data's deviation over that of its flattest patches
_BLOCKY, _CODED_WEIGHT = 1.25, 2.0  # the last is fitted to half of the PolyU scenes
_TOLL = 2e-3  # of the noise's energy, on the weight's logarithm: pure noise has no best weight
_PROBE = 0.25  # of the noise's size


class Choice(NamedTuple):
    weight: float  # where the noise has its mean variance
    growth: Growth | None = None
    is_ambiguous: bool = False  # whether noise could not be told from texture


def relative_deviations(images: Tensor, growth: Growth) -> Tensor:
    """The noise's, at each pixel of data of the shape (images, channels, *sizes)."""
    brightness, reach = images.to("cpu").double().mean(1), _BRIGHTNESS_REACH[images.ndim - 2]
    for axis in range(1, brightness.ndim):
        lines = brightness.movedim(axis, -1)
        flat = lines.reshape(-1, 1, lines.shape[-1])
        means = F.avg_pool1d(flat, 2 * reach + 1, 1, reach, count_include_pad=False)
        brightness = means.view(lines.shape).movedim(-1, axis)
    return growth.at(brightness).sqrt_()[:, None]


def least_risk_weight(images: Tensor) -> Choice:
    """For real data of shape (images, channels, *sizes), whose channels share their edges."""
    sample = _tiles(images, _NOISE_PIXELS)
    patches = Patches(sample)
    if not len(patches.power):
        return Choice(0.0)
    deviations, growth = torch.ones_like(sample[:, :1]), noise.growth_with_brightness(patches)
    if growth is not None:
        patches.divide(growth.at(patches.brightness))
        deviations = relative_deviations(sample, growth)
    measured = noise.flat_spectrum(patches)
    spectrum = noise.without_texture(measured)
    level, measured_level = math.sqrt(spectrum.mean()), math.sqrt(measured.mean())
    if not level:
        return Choice(0.0)
    colour, texture = _peak(spectrum) / level**2, _peak(measured) / _peak(spectrum)
    is_noisy = patches.noisy_pixels()
    contrast = float(sample.masked_select(is_noisy).std(correction=0)) / measured_level
    is_correlated = colour > _CORRELATED and len(patches.power) >= LEAST_PATCHES
    if is_correlated and texture > _FLAT and contrast < _LEAST_CONTRAST:
        return Choice(0.0, is_ambiguous=True)

    weight = level * _searched(sample / level, deviations, is_noisy, spectrum / level**2)
    # Three empirical allowances. A patch hides part of correlated noise's slow variation. If even
    # the flattest patches hold texture, some of it has passed for noise. And a camera's coding
    # wipes the noise off some patches, and leaves blotches on the rest.
    hidden = colour / _NEARLY_WHITE / max(texture / _NEARLY_FLAT, 1.0) ** 1.5
    weight *= (max(hidden, 1.0) / max(texture / _TEXTURED, 1.0)) ** 0.55
    if is_correlated and noise.blockiness(patches) > _BLOCKY:
        weight = max(weight, _CODED_WEIGHT * measured_level * math.sqrt(images.shape[1]))
    return Choice(weight, growth)


def _searched(sample: Tensor, deviations: Tensor, is_noisy: Tensor, spectrum: Tensor) -> float:
    """The weight of least risk, for noise of unit variance."""
    tiles = _tiles(torch.cat([sample, deviations, is_noisy], 1), _RISK_PIXELS, is_noisy)
    copies = min(-(-_LEAST_PIXELS // tiles[:, 0].numel()), 64)  # for more probes, if it is small
    data, deviations, is_noisy = tiles.repeat_interleave(copies, 0).tensor_split([-2, -1], 1)
    data = data - data.mean()
    probe = noise.sample_noise(spectrum, data.shape) * (deviations * is_noisy)
    penalty = TV(1.0, sample.ndim - 2, channel_dim=2)
    denoiser = Denoiser(torch.stack([data, data + _PROBE * probe]).float(), penalty)
    shares = deviations.float() if (deviations != 1).any() else 1.0

    def risk(weight: float) -> float:
        penalty.weight = weight * shares
        plain, probed = denoiser.solve(3e-3, 300).x.double()
        fit = ((plain - data).square() * is_noisy).sum()
        toll = _TOLL * probe.square().sum() * math.log(weight)
        return float(fit + 2 * (probe * (probed - plain)).sum() / _PROBE + toll)

    return least_point(risk, 0.5 * math.sqrt(sample.shape[1]), 1.6)[0]


def _tiles(images: Tensor, pixels: int, is_wanted: Tensor | None = None) -> Tensor:
    """About this many pixels, in tiles from all over that have wanted pixels, or else vary."""
    sizes = images.shape[2:]
    if len(images) * sizes.numel() <= 1.5 * pixels:
        return images.to("cpu").double()
    sides = [min(_TILE_SIDES[len(sizes)], size) for size in sizes]
    starts = [
        sorted({*range(0, size - side + 1, side), size - side})
        for size, side in zip(sizes, sides, strict=True)
    ]
    corners = list(itertools.product(range(len(images)), *starts))
    order = torch.randperm(len(corners), generator=torch.Generator().manual_seed(0), device="cpu")
    tiles = []
    for index in order.tolist():
        image, *corner = corners[index]
        window = (slice(start, start + side) for start, side in zip(corner, sides, strict=True))
        place = image, slice(None), *window
        tile = images[place]
        if (tile[0] != tile[0].max() if is_wanted is None else is_wanted[place]).any():
            tiles.append(tile)
        if len(tiles) >= pixels / math.prod(sides):
            break
    return torch.stack(tiles or [tile]).to("cpu").double()


def _peak(spectrum: Tensor) -> float:
    variances = spectrum.flatten(1)
    return float(variances.topk(min(3, variances.shape[1])).values.mean())
