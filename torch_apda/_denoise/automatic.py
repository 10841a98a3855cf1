"""`denoise`'s own weights: one for each image, or for each pixel if the noise calls for that.

The TV weight with the least estimated error in denoising.

The estimate is Stein's (SURE), with one random probe for its divergence (Ramani et al., 2008).
The probe has the noise's own spectrum, so correlated noise counts in full.
Data here is real, and has the shape (images, channels, *sizes).
"""

import itertools
import math
import statistics
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_apda._denoise import noise
from torch_apda._denoise.ceilings import spectral_ceiling
from torch_apda._denoise.denoiser import Denoiser
from torch_apda._denoise.noise import Growth
from torch_apda._denoise.patches import Patches
from torch_apda._solve.find_weight import least_point
from torch_apda.penalties import TV

_LEAST_PIXELS = 1024  # for a weight of an image's own
_MOST_SEARCHES = 16  # in a larger batch, images with like noise share one

_TILE_SIDES = {1: 4096, 2: 64, 3: 20}
_BRIGHTNESS_REACH = {1: 12, 2: 2, 3: 1}
_NOISE_PIXELS, _RISK_PIXELS, _LEAST_RISK_PIXELS = 2**19, 2**16, 2**14
_PATTERN = 0.75  # a spectral ceiling under which the "noise" is a regular pattern
_SURCHARGE = 2e-3  # of the noise's energy, on the weight's logarithm: pure noise has no best weight
_PROBE = 0.25  # of the noise's size


def no_data_markers(data: Tensor) -> Tensor | None:
    """Where the least or the largest value, such as -9999, is repeated far from all others."""
    found = None
    for extreme in (data.min(), data.max()):
        is_marked = data == extreme
        if is_marked.sum() < 2 or is_marked.all():
            continue
        others = ~is_marked if found is None else ~(is_marked | found)
        low, high = map(float, data[others].aminmax()) if others.any() else (0.0, 0.0)
        if 0 < 2 * (high - low) < max(low - float(extreme), float(extreme) - high):
            found = ~others
    return found


def automatic_weights(
    images: Tensor, is_marked: Tensor | None
) -> tuple[float, Tensor | float, bool]:
    """The typical weight, those by pixel, and whether some noise could not be told from texture.

    Marked pixels must hold one ordinary value. Differences that touch them get no weight.
    """
    count, is_small = len(images), images[0, 0].numel() < _LEAST_PIXELS
    levels = torch.ones(count, dtype=torch.float64, device="cpu")
    if count > _MOST_SEARCHES and not is_small:
        levels = torch.stack([_rough_level(image) for image in images])
    levels = levels.view(-1, *[1] * (images.ndim - 1))
    order = levels.flatten().argsort(stable=True)
    weights, maps, is_ambiguous = levels.clone(), {}, False
    for members in order.tensor_split(1 if is_small else min(count, _MOST_SEARCHES)):
        group = images if count == 1 else images[members].to("cpu") / levels[members]
        choice = least_risk_weight(group)
        weights[members] *= choice.weight
        is_ambiguous |= choice.is_ambiguous
        if choice.growth is not None:
            maps[members] = relative_deviations(group, choice.growth)
    typical = statistics.median(weights.flatten().tolist())
    if not maps and is_marked is None:
        return typical, typical if count == 1 or is_small else weights, is_ambiguous
    by_pixel = weights.expand(count, 1, *images.shape[2:]).clone()
    for members, deviations in maps.items():
        by_pixel[members] *= deviations
    if is_marked is not None:
        is_marked = is_marked.any(1, keepdim=True).to("cpu")
        by_pixel.masked_fill_(is_marked, 0)
        for axis, size in list(enumerate(images.shape))[2:]:
            by_pixel.narrow(axis, 0, size - 1).masked_fill_(is_marked.narrow(axis, 1, size - 1), 0)
    return typical, by_pixel, is_ambiguous


def _rough_level(image: Tensor) -> Tensor:
    """Proportional to the noise, unless texture swamps it."""
    rises = image.to("cpu").double().diff(dim=1 + image.shape[1:].index(max(image.shape[1:]))).abs()
    return rises[rises > 0].median() if rises.any() else rises.new_ones(())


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
    if not len(patches.power) or patches.orders.numel() < 4:  # too few cosines for a spectrum
        return Choice(0.0)
    masks = patches.pixel_masks()
    deviation = float(sample.masked_select(masks[:, :1]).std(correction=0))
    found = noise.believed_noise(patches, deviation)
    if found is None or not found.spectrum.any():
        return Choice(0.0, is_ambiguous=found is None)
    level = math.sqrt(found.spectrum.mean())
    deviations, spectrum = torch.ones_like(sample[:, :1]), found.spectrum / level**2
    if found.growth is not None:
        deviations = relative_deviations(sample, found.growth)
    layers = torch.cat([sample / level, deviations, masks], 1)
    tiles = _tiles(layers, _RISK_PIXELS, masks.any(1, keepdim=True))
    data, deviations, is_noisy, _ = tiles.tensor_split([-3, -2, -1], 1)
    ceiling = spectral_ceiling(data, deviations * is_noisy, spectrum / found.belief)
    if ceiling < _PATTERN or not is_noisy.any():
        return Choice(0.0, is_ambiguous=True)
    weight = max(level * _searched(tiles, spectrum) * found.allowance, found.least_weight)
    return Choice(weight, found.growth)


def _searched(tiles: Tensor, spectrum: Tensor) -> float:
    """The weight of least risk, for noise of unit variance. Changes to drawn parts are errors."""
    copies = min(
        -(-_LEAST_RISK_PIXELS // tiles[:, 0].numel()), 64
    )  # for more probes, if it is small
    tiles = tiles.repeat_interleave(copies, 0)
    data, deviations, is_noisy, is_drawn = tiles.tensor_split([-3, -2, -1], 1)
    data = data - data.mean()
    probe = noise.sample_noise(spectrum, data.shape) * (deviations * is_noisy)
    penalty = TV(1.0, data.ndim - 2, channel_dim=2)
    denoiser = Denoiser(torch.stack([data, data + _PROBE * probe]).float(), penalty)
    shares = deviations.float() if (deviations != 1).any() else 1.0

    def risk(weight: float) -> float:
        penalty.weight = weight * shares
        plain, probed = denoiser.solve(3e-3, 300).double()
        fit = ((plain - data).square() * (is_noisy + is_drawn)).sum()
        surcharge = _SURCHARGE * probe.square().sum() * math.log(weight)
        return float(fit + 2 * (probe * (probed - plain)).sum() / _PROBE + surcharge)

    return least_point(risk, 0.5 * math.sqrt(data.shape[1]), 1.6)[0]


def _tiles(images: Tensor, pixels: int, is_wanted: Tensor | None = None) -> Tensor:
    """About this many pixels, in tiles from all over that vary, and have wanted pixels."""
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
        if (tile[0] != tile[0].max()).any() and (is_wanted is None or is_wanted[place].any()):
            tiles.append(tile)
        if len(tiles) >= pixels / math.prod(sides):
            break
    return torch.stack(tiles or [tile]).to("cpu").double()
