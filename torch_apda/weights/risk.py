"""The TV weight with the least estimated error in denoising.

The estimate is Stein's (SURE), with one random probe for its divergence (Ramani et al., 2008).
The probe has the noise's own spectrum, so correlated noise counts in full.
"""

import itertools
import math

import torch
from torch import Tensor

from torch_apda.penalties import TV
from torch_apda.prox.denoiser import Denoiser
from torch_apda.weights.noise import flat_spectrum, sample_noise, without_texture
from torch_apda.weights.search import least_point

_TILE_SIDES = {1: 4096, 2: 64, 3: 20}
_NOISE_PIXELS, _RISK_PIXELS, _LEAST_PIXELS = 2**19, 2**16, 2**14
_NEARLY_WHITE = 1.6  # a spectrum's peak over its mean
_NEARLY_FLAT, _TEXTURED = 1.5, 4.5  # the measured spectrum's peak over the noise's
_PROBE = 0.25  # of the noise's size


def _tiles(images: Tensor, pixels: int) -> Tensor:
    """About this many pixels, in tiles from all over."""
    sizes = images.shape[2:]
    if len(images) * sizes.numel() <= 1.5 * pixels:
        return images.to("cpu").double()
    sides = [min(_TILE_SIDES[len(sizes)], size) for size in sizes]
    starts = [range(0, size - side + 1, side) for size, side in zip(sizes, sides, strict=True)]
    corners = list(itertools.product(range(len(images)), *starts))
    order = torch.randperm(len(corners), generator=torch.Generator().manual_seed(0), device="cpu")
    tiles = []
    for index in order[: max(pixels // math.prod(sides), 1)].tolist():
        image, *corner = corners[index]
        window = [slice(start, start + side) for start, side in zip(corner, sides, strict=True)]
        tiles.append(images[(image, slice(None), *window)])
    return torch.stack(tiles).to("cpu").double()


def least_risk_weight(images: Tensor) -> float:
    """For real data of shape (images, channels, *sizes), whose channels share their edges."""
    measured = flat_spectrum(_tiles(images, _NOISE_PIXELS))
    spectrum = without_texture(measured)
    level = math.sqrt(spectrum.mean())
    data = _tiles(images, _RISK_PIXELS)
    if level <= 1e-7 * float(data.std(correction=0)) or not level:
        return 0.0
    copies = min(-(-_LEAST_PIXELS // data[:, 0].numel()), 64)  # for more probes, if it is small
    data = ((data - data.mean()) / level).repeat_interleave(copies, 0)
    noise = sample_noise(spectrum, data.shape) / level
    penalty = TV(1.0, images.ndim - 2, channel_dim=2)
    denoiser = Denoiser(torch.stack([data, data + _PROBE * noise]).float(), penalty)

    def risk(weight: float) -> float:
        penalty.weight = weight
        plain, probed = denoiser.solve(3e-3, 300).x.double()
        return float((plain - data).square().sum() + 2 * (noise * (probed - plain)).sum() / _PROBE)

    weight = level * least_point(risk, 0.5 * math.sqrt(images.shape[1]), 1.6)[0]
    # Two empirical allowances. A patch hides part of correlated noise's slow variation; and if
    # even the flattest patches hold texture, some of it has passed for noise.
    colour = _peak(spectrum) / float(spectrum.mean()) / _NEARLY_WHITE
    texture = _peak(measured) / _peak(spectrum)
    colour /= max(texture / _NEARLY_FLAT, 1.0) ** 1.5
    return weight * (max(colour, 1.0) / max(texture / _TEXTURED, 1.0)) ** 0.55


def _peak(spectrum: Tensor) -> float:
    variances = spectrum.flatten(1)
    return float(variances.topk(min(3, variances.shape[1])).values.mean())
