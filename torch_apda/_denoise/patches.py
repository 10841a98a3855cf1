"""Small overlapping patches of the data, and which of them carry its noise.

Data here has the shape (images, channels, *sizes), and is in double precision on the CPU.
"""

import copy
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torch_apda._utils import Shape

LEAST_PATCHES = 24

_SIDES = {1: 8, 2: 8, 3: 6}  # of a patch, by the number of axes
_MOST_TIES = 0.8  # the share of equal neighbours in a patch with noise
_CLUSTER, _GAP = 1.0, 1.2  # widths, in the logarithm of the patches' power


def cosines(size: int) -> Tensor:
    """The orthonormal DCT."""
    places = torch.arange(size, dtype=torch.float64, device="cpu")
    waves = torch.cos(math.pi / size * places[:, None] * (places + 0.5))
    return waves / waves.norm(dim=1, keepdim=True)


def along(x: Tensor, axis: int, matrix: Tensor) -> Tensor:
    return (x.movedim(axis, -1) @ matrix.T).movedim(-1, axis)


def on_fourier_grid(spectrum: Tensor, sizes: Shape) -> Tensor:
    """For each channel and frequency, the value at the nearest of a patch's cosines."""
    for axis, size in enumerate(sizes, 1):
        side = spectrum.shape[axis]
        nearest = (2 * side * torch.fft.fftfreq(size, device="cpu").abs()).round().long()
        spectrum = spectrum.index_select(axis, nearest.clamp_max(side - 1))
    return spectrum


class Patches:
    """Each tensor has an entry, or a row, for each usable patch."""

    def __init__(self, images: Tensor) -> None:
        self._sizes = images.shape[2:]
        self._sides = sides = [min(_SIDES[images.ndim - 2], size) for size in self._sizes]
        within = list(range(-len(sides) - 1, 0))
        patches = images
        for axis, side in enumerate(sides, 2):
            patches = patches.unfold(axis, side, max(side // 2, 1))
        pixels = patches = patches.movedim(1, 1 + len(sides))
        for axis in within:
            patches = along(patches, axis, cosines(patches.shape[axis]))
        self.orders = torch.from_numpy(np.indices(sides).sum(0))
        self.is_fine = 2 * self.orders > self.orders.max()
        power = patches.square_().mul_(self.orders > 0)
        total, fine = power.sum(within), (power * self.is_fine).sum(within)

        # Drawn, padded and saturated areas are flat because they have no noise, or hide it.
        longest = -1 - int(np.argmax(sides[::-1]))
        rises = pixels.diff(dim=longest).movedim(longest, -1)
        is_silent = ((rises == 0).float().mean(within) > _MOST_TIES) | (fine <= 1e-10 * total)
        whiteness = fine / total / self.is_fine.sum() * (self.orders > 0).sum()
        brightness, variances = pixels.mean(within), total / math.prod(power.shape[within[0] :])
        is_quiet = _is_quieter(variances, brightness, whiteness, ~is_silent)
        self._has_noise = ~_spread(is_silent | is_quiet)
        low, high = map(float, images.aminmax())
        # At the least value, though, silence may be that of counts too sparse to show their noise.
        self._is_drawn = _spread(is_silent & ((pixels == low).float().mean(within) < 0.5))
        is_clipped = ((pixels == low) | (pixels == high)).float().mean(within)
        usable = self._has_noise & (is_clipped <= 0.05)
        if usable.sum() < max(LEAST_PATCHES, 0.1 * int(self._has_noise.sum())):
            usable = self._has_noise
        if usable.sum() < min(LEAST_PATCHES, total.numel() / 4):
            usable = torch.zeros_like(usable)
        self.power, self.around = power[usable], _neighbours_mean(total)[usable]
        self.brightness, self.rises = brightness[usable], rises[usable]
        parities = torch.stack([self.orders.flatten() % 2 == k for k in (0, 1)], 1)
        self._by_parity = (self.power.flatten(2) @ parities.double()).sum(1)
        self.pixels, self.limits = pixels[usable], (low, high)

    def pixel_masks(self) -> Tensor:
        """Where there is noise, and where there is surely none: (images, 2, *sizes)."""
        mask = torch.stack([self._has_noise, self._is_drawn], 1)
        for axis, (size, side) in enumerate(zip(self._sizes, self._sides, strict=True), 2):
            nearest = (torch.arange(size, device="cpu") - side // 4) // max(side // 2, 1)
            mask = mask.index_select(axis, nearest.clamp(0, mask.shape[axis] - 1))
        return mask

    def flattest(
        self, share: float, by: int | None, among: Tensor | None = None, least: int = LEAST_PATCHES
    ) -> Tensor:
        """Ranked by the neighbours, and by the cosines of one parity, or of both if `by` is None.

        Measure on the other parity, or luck would count.
        """
        own = self._by_parity.sum(1) if by is None else self._by_parity[:, by]
        among = torch.arange(len(own), device="cpu") if among is None else among
        count = min(max(int(share * len(among)), least), len(among))
        return among[(own + self.around)[among].topk(count, largest=False).indices]

    def divided(self, variances: Tensor) -> "Patches":
        """With each patch's power over its variance."""
        patches = copy.copy(self)
        patches.power = self.power / variances.view(-1, *[1] * (self.power.ndim - 1))
        patches.around = self.around / variances
        patches._by_parity = self._by_parity / variances[:, None]
        return patches


def _is_quieter(
    variances: Tensor, brightness: Tensor, whiteness: Tensor, is_candidate: Tensor
) -> Tensor:
    """The patches under a gap, above which many have one level of white noise: a margin, say."""
    logs, order = variances[is_candidate].log().sort()
    below, above = (torch.searchsorted(logs, logs + shift) for shift in (-_GAP, _CLUSTER))
    ranks = torch.arange(len(logs), device="cpu")
    sums = torch.cat([logs.new_zeros(1), whiteness[is_candidate][order]]).cumsum(0)
    cluster = above - ranks
    is_edge = (cluster >= max(0.15 * len(logs), LEAST_PATCHES)) & (4 * (ranks - below) < cluster)
    edges = ranks[is_edge & (sums[above] - sums[ranks] > 0.6 * cluster)]
    if not len(edges):
        return torch.zeros_like(is_candidate)
    edge = edges[-1]
    # Dark parts may be quieter by right: speckle is proportional to the brightness.
    darkest = brightness[is_candidate][order][edge : above[edge]].quantile(0.05)
    is_dark = (brightness > variances.sqrt() / 2) & (brightness < darkest)
    allowance = torch.where(is_dark, 2 * (brightness / darkest).log(), 0)
    return variances.log() < logs[edge] - _GAP + allowance


def _spread(flags: Tensor) -> Tensor:
    """Add the patches that overlap these."""
    for axis, count in list(enumerate(flags.shape))[1:]:
        old, flags = flags, flags.clone()
        flags.narrow(axis, 1, count - 1).logical_or_(old.narrow(axis, 0, count - 1))
        flags.narrow(axis, 0, count - 1).logical_or_(old.narrow(axis, 1, count - 1))
    return flags


def _neighbours_mean(values: Tensor) -> Tensor:
    """Over the nearest patches that do not overlap each patch."""
    axes, neighbours = [k for k in range(1, values.ndim) if values.shape[k] >= 4], []
    for axis, shift in itertools.product(axes, (-2, 2)):
        places = torch.arange(values.shape[axis], device="cpu")
        is_inside = (places + shift >= 0) & (places + shift < len(places))
        neighbours.append(values.index_select(axis, places + torch.where(is_inside, shift, -shift)))
    return torch.stack(neighbours).mean(0) if neighbours else torch.zeros_like(values)
