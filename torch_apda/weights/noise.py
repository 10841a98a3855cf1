"""The spectrum of stationary noise, from the data's flattest patches, and samples of such noise.

Data here has the shape (images, channels, *sizes), and is in double precision on the CPU.
"""

import math

import numpy as np
import torch
from torch import Tensor

_SIDES = {1: 8, 2: 8, 3: 6}  # of a patch, by the number of axes
_FLAT_SHARE, _LEAST_PATCHES = 0.03, 24
_RINGS = 12
_TAIL = 8.0  # the spectrum's tail begins where it has fallen by this factor


def _cosines(size: int) -> Tensor:
    """The orthonormal DCT."""
    places = torch.arange(size, dtype=torch.float64, device="cpu")
    waves = torch.cos(math.pi / size * places[:, None] * (places + 0.5))
    return waves / waves.norm(dim=1, keepdim=True)


def _along(x: Tensor, axis: int, matrix: Tensor) -> Tensor:
    return (x.movedim(axis, -1) @ matrix.T).movedim(-1, axis)


def flat_spectrum(images: Tensor) -> Tensor:
    """The variance of each cosine, across channels and within a patch, in the flattest ones."""
    sides = [min(_SIDES[images.ndim - 2], size) for size in images.shape[2:]]
    within = list(range(-len(sides) - 1, 0))
    patches = images
    for axis, side in enumerate(sides, 2):
        patches = patches.unfold(axis, side, max(side // 2, 1))
    patches = patches.movedim(1, 1 + len(sides))
    is_clipped = ((patches == images.min()) | (patches == images.max())).float().mean(within) > 0.05
    for axis in within:
        patches = _along(patches, axis, _cosines(patches.shape[axis]))
    orders = torch.from_numpy(np.indices(sides).sum(0))
    power = patches.square_().mul_(orders > 0)
    total = power.sum(within)
    # Saturated or padded areas are flat because they hide the noise. If all is, there is none.
    is_usable = (total > 1e-12 * total.mean()) & ~is_clipped
    if is_usable.sum() < min(_LEAST_PATCHES, total.numel()) or is_usable.float().mean() < 0.1:
        is_usable = torch.ones_like(is_usable)
    power, around = power[is_usable], _neighbours_mean(total)[is_usable]

    # Patches are picked by half of their cosines and measured on the others, or luck would count.
    count = min(max(int(_FLAT_SHARE * len(power)), _LEAST_PATCHES), len(power))
    spectrum = torch.zeros_like(power[0])
    for is_measured in (orders % 2 == 0, orders % 2 == 1):
        roughness = (power * ~is_measured).sum(within) + around
        spectrum += power[roughness.topk(count, largest=False).indices].mean(0) * is_measured
    return spectrum


def without_texture(spectrum: Tensor) -> Tensor:
    """Cap the low frequencies, where signal remains, by a Gaussian fitted to the higher ones.

    Blurred noise is level at low frequencies, whereas an image's spectrum keeps on rising.
    """
    return torch.stack([torch.from_numpy(_capped(channel.numpy())) for channel in spectrum])


def _neighbours_mean(values: Tensor) -> Tensor:
    """Over the nearest patches that do not overlap each patch."""
    neighbours = []
    for axis, count in list(enumerate(values.shape))[1:]:
        places = torch.arange(count, device="cpu")
        for shift in (-2, 2) if count >= 4 else ():
            is_inside = (places + shift >= 0) & (places + shift < count)
            neighbours.append(
                values.index_select(axis, places + torch.where(is_inside, shift, -shift))
            )
    return torch.stack(neighbours).mean(0) if neighbours else torch.zeros_like(values)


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
    return _along(coloured, 1, _cosines(shape[1]).T)
