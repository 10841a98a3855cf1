"""The noise's spectrum and its growth with brightness, from the flattest patches; and samples."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_apda.weights.patches import LEAST_PATCHES, Patches, along, cosines

_FLAT_SHARE = 0.03
_RINGS = 12
_TAIL = 8.0  # the spectrum's tail begins where it has fallen by this factor
_LEAST_WHITENESS = 0.5  # the finest cosines' mean power, over that of all
_BANDS = 8  # of brightness
_LEAST_GROWTH = 1.45  # of the variance over the bands; chance and texture give up to 1.3


class Growth(NamedTuple):
    """The noise's variance at some levels of brightness, over its mean."""

    brightness: np.ndarray
    variance: np.ndarray

    def at(self, brightness: Tensor) -> Tensor:
        return torch.from_numpy(np.interp(brightness.numpy(), *self))


def _flattest(roughness: Tensor, share: float) -> Tensor:
    count = min(max(int(share * len(roughness)), LEAST_PATCHES), len(roughness))
    return roughness.topk(count, largest=False).indices


def growth_with_brightness(patches: Patches) -> Growth | None:
    """`None` unless the noise is nearly white, and clearly grows."""
    if len(patches.power) < 2 * _BANDS * LEAST_PATCHES:
        return None
    roughness, rows = patches.roughness(~patches.is_fine), []
    for band in patches.brightness.argsort().tensor_split(_BANDS):
        flat = band[_flattest(roughness[band], 0.25)]
        power = patches.power[flat].mean(0)
        rows.append([patches.brightness[flat].mean(), (power * patches.is_fine).sum(), power.sum()])
    brightness, fine, total = np.array(rows).T
    whiteness = fine / total / float(patches.is_fine.double().mean())
    if whiteness.max() < _LEAST_WHITENESS:  # the finest cosines then hold texture, not noise
        return None
    # Texture only ever adds. So a band that holds some can show less noise, but never more.
    count = np.flatnonzero(whiteness >= whiteness.max() / 1.5)[-1] + 1
    variance = np.minimum.accumulate(fine[:count][::-1])[::-1]
    if count < _BANDS / 2 or variance[-1] < _LEAST_GROWTH * variance[0]:
        return None
    return Growth(brightness[:count], variance / variance.mean())


def flat_spectrum(patches: Patches) -> Tensor:
    """The variance of each cosine, across channels and within a patch, in the flattest ones."""
    spectrum = torch.zeros_like(patches.power[0])
    for is_measured in (patches.orders % 2 == 0, patches.orders % 2 == 1):
        flat = _flattest(patches.roughness(~is_measured), _FLAT_SHARE)
        spectrum += patches.power[flat].mean(0) * is_measured
    return spectrum


def blockiness(patches: Patches) -> float:
    """How far the differences stand out at one place in flat patches, as between JPEG blocks."""
    squares = patches.rises[_flattest(patches.around, 0.3)].square().flatten(1, -2).mean(1)
    shares = (squares / squares.sum(1, keepdim=True)).mean(0)
    return float(shares.max() / shares.median())


def without_texture(spectrum: Tensor) -> Tensor:
    """Cap the low frequencies, where signal remains, by a Gaussian fitted to the higher ones.

    Blurred noise is level at low frequencies, whereas an image's spectrum keeps on rising.
    """
    return torch.stack([torch.from_numpy(_capped(channel.numpy())) for channel in spectrum])


def _capped(spectrum: np.ndarray) -> np.ndarray:
    squares = (np.indices(spectrum.shape) ** 2).sum(0)
    squares = squares / max(squares.max(), 1)
    rings = np.ceil(np.sqrt(squares) * _RINGS)
    members = [rings == ring for ring in np.unique(rings)[1:]]
    levels = np.array([spectrum[ring].mean() for ring in members])
    if len(levels) < 4 or not levels.all():
        return np.full_like(spectrum, np.median(levels) if len(levels) else 0.0)
    end = max(np.flatnonzero(levels >= levels[len(levels) // 5] / _TAIL)[-1] + 1, 3)
    if levels[end - 1 : end + 1].mean() < 2 * np.median(
        levels[-len(levels) // 4 :]
    ):  # a white floor
        end = len(levels)
    start = min(int(0.4 * end), end - 3)
    fitted = members[start:end]
    places, counts = [squares[ring].mean() for ring in fitted], [ring.sum() for ring in fitted]
    slope, level = np.polyfit(places, np.log(levels[start:end]), 1, w=np.sqrt(counts))
    centre = np.average(places, weights=counts)
    cap = np.exp(level + slope * centre + min(slope, 0) * (squares - centre))
    is_low = rings < rings[fitted[0]].min()
    capped = np.where(is_low, np.minimum(spectrum, cap), spectrum)
    capped.flat[0] = min(cap.flat[0], 1.5 * levels[0])
    return capped


def sample_noise(spectrum: Tensor, shape: torch.Size) -> Tensor:
    """The same at every call, and it leaves the global generator alone."""
    generator, axes = torch.Generator().manual_seed(0), list(range(2, len(shape)))
    white = torch.randn(shape, dtype=torch.float64, device="cpu", generator=generator)
    gain = spectrum.sqrt()
    for axis, size in enumerate(shape[2:], 1):
        side = spectrum.shape[axis]
        nearest = (2 * side * torch.fft.fftfreq(size, device="cpu").abs()).round().long()
        gain = gain.index_select(axis, nearest.clamp_max(side - 1))
    coloured = torch.fft.ifftn(torch.fft.fftn(white, dim=axes) * gain, dim=axes).real
    return along(coloured, 1, cosines(shape[1]).T)
