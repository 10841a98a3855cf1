"""What can be believed of the noise, from the flattest patches; and samples of it.

Even the flattest patches may hold nothing but detail. So each reading of them has a belief, from 0
to 1, that scales its variance: too little weight only leaves some noise, but too much does harm.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_apda._denoise.ceilings import noise_ceilings
from torch_apda._denoise.patches import LEAST_PATCHES, Patches, along, cosines, on_fourier_grid
from torch_apda._utils import Tensors

_LEAST_BELIEF = 0.5
_FLATTEST, _FLAT = 0.03, 0.15  # shares of the patches: the purest, and enough to be precise
_FLAT_IN_BAND = 0.25
_FLAT_VALUES = 1024  # at least, which takes a larger share of a signal's patches
_MIDDLE, _FINE = 0.2, 0.53  # where these cosines begin, among the Laplacian's eigenvalues
_LUCK = 0.2  # what the purest patches, being few, may add to `_floor_share` by chance
_RINGS = 12
_TAIL = 8.0  # the spectrum's tail begins where it has fallen by this factor
_BANDS = 8  # of brightness
_LEAST_GROWTH = 1.45  # of the variance over the bands; chance and texture give up to 1.3
_LOW_CEILING = 0.8  # chance seldom puts a ceiling under this share of Gaussian noise
_NEARLY_WHITE, _CORRELATED = 1.6, 2.5  # a spectrum's peak over its mean
_LEVEL, _NEARLY_LEVEL, _MOST_PLAIN = 1.25, 1.5, 1.6  # the measured spectrum's peak over the noise's
_LEAST_CONTRAST = 1.5  # the data's deviation over that of its flattest patches
_BLOCKY, _CODED_WEIGHT = 1.25, 2.0  # the last is fitted to half of the PolyU scenes

# Where a belief is 0 and where it is 1. What lies between is seen both with noise and without.
_FLOOR, _FAINT_FLOOR = (0.0, 0.4), (0.7, 0.9)  # of `_floor_share`
_FAINT = 12.0, 24.0  # the data's deviation over the noise's: few pictures lack detail so faint
_SLOPE = 0.9, 0.8  # the first cosines' share of the power; noise blurred by 2 pixels has 0.8
_AGREEMENT = 1.35, 1.2  # the highest ceiling over the lowest
_GAUSSIAN, _CODED_GAUSSIAN = (0.7, _LOW_CEILING), (0.55, 0.7)  # the lowest ceiling
_UNTEXTURED, _FAINT_UNTEXTURED = (3.5, 2.2), (2.2, _NEARLY_LEVEL)  # as `_LEVEL`


class Growth(NamedTuple):
    """The noise's variance at some levels of brightness, over its mean."""

    brightness: NDArray
    variance: NDArray
    mean: float

    def at(self, brightness: Tensor) -> Tensor:
        return torch.from_numpy(np.interp(brightness.numpy(), self.brightness, self.variance))


class Noise(NamedTuple):
    spectrum: Tensor  # as far as it is believed
    belief: float
    allowance: float = 1.0  # a factor on the weight of least risk
    least_weight: float = 0.0
    growth: Growth | None = None


def believed_noise(patches: Patches, deviation: float) -> Noise | None:
    """The credible reading with the most noise, if there is one. `deviation` is the data's."""
    share = max(_FLAT, min(_FLAT_VALUES / patches.power.numel(), 0.5))
    flattest, flat = _flat_spectrum(patches, _FLATTEST), _flat_spectrum(patches, share)
    if not (_white_part(flattest).any() and _white_part(flat).any()):
        return Noise(0 * flat, 1.0)
    growth = _growth_with_brightness(patches)
    if growth is not None:
        # Its bands give the level, since the flattest patches are now those divided too much.
        even = _flat_spectrum(patches.divided(growth.at(patches.brightness)), share)
        even *= growth.mean / _white_part(even).mean()
        belief = _belief_in_floor(even, deviation)
        if belief >= _LEAST_BELIEF:
            return Noise(belief * _white_part(even), belief, growth=growth)
    readings = [_white(patches, flat, deviation)]
    looks_white = readings[0].belief >= 1
    if not looks_white:
        readings.append(_white(patches, flattest, deviation, luck=_LUCK))
    # Slightly correlated noise has a floor too, which holds only a part of it.
    readings.append(_correlated(patches, flattest, deviation, looks_white))
    believed = [noise for noise in readings if noise.belief >= _LEAST_BELIEF]
    return max(believed, key=lambda noise: float(noise.spectrum.mean()), default=None)


def _belief_in_floor(measured: Tensor, deviation: float, luck: float = 0.0) -> float:
    floor, is_picture = _floor_share(measured), measured.ndim > 2
    faint = (
        _ramp(deviation / math.sqrt(_white_part(measured).mean()), _FAINT) if is_picture else 0.0
    )
    return (1 - faint) * _ramp(floor - luck, _FLOOR) + faint * _ramp(floor, _FAINT_FLOOR)


def _white(patches: Patches, measured: Tensor, deviation: float, luck: float = 0.0) -> Noise:
    """It shows as a level floor under the spectrum, or else in the small steps between edges."""
    spectrum, on_floor = _white_part(measured), _belief_in_floor(measured, deviation, luck)
    ceilings = noise_ceilings(patches, spectrum, _floor_share(measured) > _FAINT_FLOOR[0])
    ceiling = min(ceilings)
    if not ceiling:
        return Noise(0 * spectrum, 1.0)
    has_edges = ceiling < _LOW_CEILING and len(ceilings) > 1
    between_edges = _ramp(max(ceilings) / ceiling, _AGREEMENT) if has_edges else 0.0
    share = max(
        on_floor * min(ceiling / _LOW_CEILING, 1) ** 2,
        between_edges * (ceiling * _LOW_CEILING) ** 2,  # edges raise the ceilings too
    )
    return Noise(share * spectrum, max(on_floor, between_edges))


def _correlated(patches: Patches, measured: Tensor, deviation: float, looks_white: bool) -> Noise:
    """Unlike most detail it is Gaussian, and level at low frequencies."""
    spectrum = torch.stack([torch.from_numpy(_without_texture(x.numpy())) for x in measured])
    by_chance = 8 / math.sqrt(len(patches.power))
    if not spectrum.any():
        return Noise(0 * spectrum, 0.0)
    level = math.sqrt(measured.mean())
    colour, texture = _peak(spectrum) / float(spectrum.mean()), _peak(measured) / _peak(spectrum)
    # If white noise would do, or noise is all there is to see, it must be beyond doubt. Strongly
    # correlated noise is the easier to mistake for texture.
    is_plain = texture + by_chance <= _MOST_PLAIN and (colour <= _CORRELATED or texture <= _LEVEL)
    if (looks_white or deviation < _LEAST_CONTRAST * level) and not is_plain:
        return Noise(0 * spectrum, 0.0)
    varied = _ramp(float((spectrum * (patches.orders <= 1)).sum() / spectrum.sum()), _SLOPE)
    # Two empirical allowances. A patch hides part of correlated noise's slow variation. And a
    # camera's coding wipes the noise off some patches, and leaves blotches on the rest.
    allowance = max(colour / _NEARLY_WHITE / max(texture / _NEARLY_LEVEL, 1) ** 1.5, 1) ** 0.55
    if measured.ndim == 3 and colour > _CORRELATED and _blockiness(patches) > _BLOCKY + by_chance:
        belief = varied * _ramp(min(noise_ceilings(patches, spectrum)), _CODED_GAUSSIAN)
        least_weight = belief * _CODED_WEIGHT * level * math.sqrt(len(measured))
        return Noise(belief * spectrum, belief, allowance, least_weight)
    if colour > _CORRELATED and not is_plain and _floor_share(measured) > _FLOOR[1] / 2:
        return Noise(0 * spectrum, 0.0)  # what rises far above a white floor is detail
    faint = _ramp(deviation / level, _FAINT)
    belief = (1 - faint) * _ramp(texture, _UNTEXTURED) + faint * _ramp(texture, _FAINT_UNTEXTURED)
    belief *= varied * _ramp(min(noise_ceilings(patches, spectrum)), _GAUSSIAN)
    return Noise(belief * spectrum, belief, allowance)


def _ramp(value: float, ends: tuple[float, float]) -> float:
    return min(max((value - ends[0]) / (ends[1] - ends[0]), 0.0), 1.0)


def _eigenvalues(spectrum: Tensor) -> Tensor:
    """The Laplacian's, for each cosine, from 0 to 1."""
    orders = np.indices(spectrum.shape[1:])
    values = sum(
        np.sin(np.pi / 2 * k / n) ** 2 for k, n in zip(orders, orders.shape[1:], strict=True)
    )
    return torch.from_numpy(values / np.max(values))


def _white_part(spectrum: Tensor) -> Tensor:
    """Each channel's mean over the fine cosines, in place of all."""
    means = spectrum[:, _eigenvalues(spectrum) >= _FINE].mean(1)
    return means.view(-1, *[1] * (spectrum.ndim - 1)).expand_as(spectrum)


def _floor_share(spectrum: Tensor) -> float:
    """How much of the fine cosines' power is a level floor, if the rest falls as an edge's does.

    It is 1 for white noise, 0 for edges, and less for anything smoother.
    """
    power, eigenvalues = spectrum.mean(0), _eigenvalues(spectrum)
    is_fine = eigenvalues >= _FINE
    is_middle = (eigenvalues >= _MIDDLE) & ~is_fine
    if not (is_middle.any() and power[is_fine].any()):
        return 0.0
    rise, edge_rise = (x[is_middle].mean() / x[is_fine].mean() for x in (power, 1 / eigenvalues))
    return float(1 - (rise - 1) / (edge_rise - 1))


def _peak(spectrum: Tensor) -> float:
    variances = spectrum.flatten(1)
    return float(variances.topk(min(3, variances.shape[1])).values.mean())


def _growth_with_brightness(patches: Patches) -> Growth | None:
    """From the bands of brightness that show white noise. `None` unless it clearly grows."""
    bands, rows = _bands(patches.brightness), []
    spectra = [_flat_spectrum(patches, _FLAT_IN_BAND, band) for band in bands]
    floors = [float(_white_part(x).mean()) for x in spectra if _floor_share(x) > _FLOOR[1]]
    if not floors or floors[-1] < _LEAST_GROWTH * min(floors):  # as for most data: save the rest
        return None
    for band, measured in zip(bands, spectra, strict=True):
        white, is_white = _white_part(measured), _floor_share(measured) > _FLOOR[1]
        if white.any():
            ceiling = min(noise_ceilings(patches, white, is_white, band))
            share = min(ceiling / _LOW_CEILING, 1) ** 2  # points are white too, but have less
            flat = patches.flattest(_FLAT_IN_BAND, None, band)
            brightness = float(patches.brightness[flat].mean())
            rows.append([brightness, share * float(white.mean()), is_white and share > 0.5])
    levels, bounds, is_noise = np.array(rows).T
    chosen = np.flatnonzero(is_noise)
    if len(chosen) < 2:
        return None
    # Detail only ever adds. So a band that holds some can show less noise, but never more.
    variances = np.minimum(bounds, np.interp(levels, levels[chosen], bounds[chosen]))
    variances = np.minimum.accumulate(variances[chosen[-1] :: -1])[::-1]
    if not variances[-1] >= _LEAST_GROWTH * variances[chosen[0]] > 0:
        return None
    levels, variances = levels[: len(variances)], variances.clip(1e-6 * variances[-1])
    mean = float(np.interp(patches.brightness.numpy(), levels, variances).mean())
    return Growth(levels, variances / mean, mean)


def _bands(brightness: Tensor) -> Tensors:
    """Even in the sum of rank and value, so that a small bright object has bands of its own."""
    values, order = brightness.sort()
    places = np.linspace(0, 1, len(order))
    places += np.interp(values.numpy(), values[[0, -1]].numpy(), [0, 1])
    edges = [0]
    for edge in np.searchsorted(places, np.linspace(0, 2, _BANDS + 1)).tolist():
        if edges[-1] + LEAST_PATCHES <= edge <= len(order) - LEAST_PATCHES:
            edges.append(edge)
    return order.tensor_split(edges[1:])


def _flat_spectrum(patches: Patches, share: float, among: Tensor | None = None) -> Tensor:
    """The variance of each cosine, across channels and within a patch, in the flattest ones."""
    spectrum = torch.zeros_like(patches.power[0])
    for parity in (0, 1):
        flat = patches.flattest(share, 1 - parity, among)
        spectrum += patches.power[flat].mean(0) * (patches.orders % 2 == parity)
    return spectrum


def _blockiness(patches: Patches) -> float:
    """How far the differences stand out at one place in flat patches, as between JPEG blocks."""
    count = min(max(int(0.3 * len(patches.around)), LEAST_PATCHES), len(patches.around))
    flat = patches.around.topk(count, largest=False).indices
    squares = patches.rises[flat].square().flatten(1, -2).mean(1)
    shares = (squares / squares.sum(1, keepdim=True)).mean(0)
    return float(shares.max() / shares.median())


def _without_texture(spectrum: NDArray) -> NDArray:
    """Cap the low frequencies, where signal remains, by a Gaussian fitted to the higher ones.

    Blurred noise is level at low frequencies, whereas an image's spectrum keeps on rising.
    """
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
    gain = on_fourier_grid(spectrum.sqrt(), shape[2:])
    coloured = torch.fft.ifftn(torch.fft.fftn(white, dim=axes) * gain, dim=axes).real
    return along(coloured, 1, cosines(shape[1]).T)
