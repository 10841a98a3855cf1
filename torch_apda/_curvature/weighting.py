"""Fitting `M = W C W` to secant pairs `(s, y)`: `W` varies across the image, and `C` in frequency.

The fit lowers `<s, M s> + <y, M^-1 y>`, which is least where `M s = y`. It alternates between the
two factors, and takes no gradients. A noisy `W` does harm, so a pair that the fit has not seen
decides whether one is used.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_apda._curvature.pairs import balance
from torch_apda._problem import Problem
from torch_apda._prox.bases import Cosine, Fourier
from torch_apda._prox.frame import Pair
from torch_apda._utils import Axes, squared_modulus
from torch_apda._variables import Variable

FLOOR = 5e-4  # of a spectrum's peak, which is added to it: under that, leaks and rounding dominate
_POOLED = 25  # neighbouring frequencies
# The weight of the neighbours' mean, for where the probe has little of a frequency. That befalls
# a real coefficient far more often than a complex one.
_PRIORS = {Fourier: 0.3, Cosine: 1.5}

_PRIOR = 0.01  # of the image's mean energy, which each cell gets as well
_DARKEST = 0.002  # of the mean of x, which is added to x where W follows it
# W where the loss does not respond. At 0.01 light weights gain a little more, but at heavy ones the
# steps are too long for the sweeps. At 0.3 half of the gain is lost.
_UNSEEN = 0.06
_STILL_UNSEEN = 0.99  # the least share of the pixels that did not respond to the probe
_TOLL = 0.05  # the fall in `misfit` that a W must bring


def estimate(
    basis: Fourier, steps: Iterable[Tensor], changes: Iterable[Tensor], shared: Axes = ()
) -> Tensor:
    """The root mean square response, which counts what leaks in from other frequencies.

    A frequency's own reading keeps sharp peaks, as in tomography. It is noisy, and one too low
    would shorten every step, so it is never taken to be under its neighbours'.
    """
    prior = _PRIORS[type(basis)]
    given, found = (reduce(Tensor.add_, map(basis.power, x)) for x in (steps, changes))
    given, found = summed_over(given, shared), summed_over(found, shared)
    pooled_given, pooled_found = _pooled(basis, given), _pooled(basis, found)
    limits = torch.finfo(given.dtype)
    pooled_given.clamp_min_(limits.eps * pooled_given.amax(basis.axes, keepdim=True) + limits.tiny)
    found.add_(pooled_found, alpha=prior).div_(given.add_(pooled_given, alpha=prior))
    return torch.maximum(found, pooled_found.div_(pooled_given), out=found).sqrt_()


def summed_over(x: Tensor, axes: Axes) -> Tensor:
    """In place, with a copy of the sum in each entry."""
    return x.copy_(x.sum(axes, keepdim=True)) if axes else x


def _pooled(basis: Fourier, power: Tensor) -> Tensor:
    reach = max(round((_POOLED ** (1 / len(basis.axes)) - 1) / 2), 1)
    for axis in basis.axes:
        size, indices = power.shape[axis], basis.neighbours(axis, reach)
        ends = (power.index_select(axis, end) for end in (indices[:reach], indices[-reach:]))
        padded = torch.cat([next(ends), power, next(ends)], axis)
        power = padded.narrow(axis, 0, size).clone()
        for offset in range(1, 2 * reach + 1):
            power += padded.narrow(axis, offset, size)
        power /= 2 * reach + 1
    return power


class Fit(NamedTuple):
    root: Tensor | None  # W; `None` is the identity
    spectrum: Tensor  # C


def _scaled(pair: Pair, root: Tensor | None, side: int) -> Tensor:
    """Its step times `W`, or on side 1 its change over `W`."""
    return pair[side] if root is None else (torch.mul, torch.div)[side](pair[side], root)


class Fitter:
    """For one image. It learns from a probe, and from any other pairs, which are in `balance`."""

    def __init__(
        self,
        problem: Problem,
        basis: Fourier,
        probe: Pair,
        others: list[Pair],
        shared: Axes,
        cells: int,
    ) -> None:
        """The channels along any `shared` axis have one `W` and one `C`.

        `W` is fitted on that many `cells` along each axis, but none is narrower than two pixels.
        """
        self._shared, self._cells = shared, cells
        self._problem, self._basis, self._probe, self._others = problem, basis, probe, others

    def _side(self, root: Tensor | None, side: int) -> Iterator[Tensor]:
        """The steps or the changes, scaled by `W`. They come one by one, to save memory.

        The probe is evened out, or it would tell only of the stiffest region.
        """
        step, change = self._probe
        change = change if root is None else change / root.square()
        found = (step, change)[side] * balance(step, change)
        del change
        yield found
        del found
        yield from (_scaled(pair, root, side) for pair in self._others)

    def at(self, root: Tensor | None) -> Fit:
        """The best `C` for this `W`."""
        steps, changes = self._side(root, 0), self._side(root, 1)
        return Fit(root, estimate(self._basis, steps, changes, self._shared))

    def _refined(self, fit: Fit) -> Fit:
        """Make `C^(1/2) W s` and `C^(-1/2) W^-1 y` equally strong everywhere."""
        axes, factor = self._basis.axes, self._curvature(fit).sqrt_()
        logs = -self._log_energy(self._side(fit.root, 0), factor)
        logs += self._log_energy(self._side(fit.root, 1), factor.reciprocal_())
        logs -= logs.nan_to_num_(0, 0, 0).mean(axes, keepdim=True)
        shape = fit.spectrum.shape
        factor = _resized(logs, axes, lambda x, k: F.interpolate(x, shape[k], mode="linear"))
        factor.div_(4).exp_()
        root = factor if fit.root is None else factor.mul_(fit.root)
        del fit
        return self.at(root)

    def _log_energy(self, images: Iterator[Tensor], factor: Tensor) -> Tensor:
        """In each cell, of the images after their coefficients have been multiplied."""
        basis = self._basis

        def in_cells(x: Tensor) -> Tensor:
            x = basis.backward(basis.forward(x).mul_(factor).div_(basis.pixels))
            return _resized(
                squared_modulus(x), basis.axes[::-1], lambda x, _: _cell_means(x, self._cells)
            )

        energy = summed_over(reduce(Tensor.add_, map(in_cells, images)), self._shared)
        return energy.add_(energy.mean(basis.axes, keepdim=True), alpha=_PRIOR).log_()

    def best(self, judges: Sequence[Pair], x: Variable, *, is_first: bool) -> Fit:
        """After the first time, the variable's metric holds the present `W`."""
        found, least = None, math.inf
        for fit, toll in self._candidates(x, None if is_first else x.metric):
            (misfit,) = self._problem.total([self._misfit(fit, pair) for pair in judges])
            if found is None or misfit + toll < least:
                found, least = fit, misfit + toll
            del fit
            if least < 2 * _TOLL:
                break
        assert found is not None
        return found if found.root is None else self._refined(found)  # one round goes half way

    def _candidates(self, x: Variable, metric: Tensor | None) -> Iterator[tuple[Fit, float]]:
        yield (fit := self.at(None)), 0.0
        if (mask := self._mask(x.gradient)) is not None:
            yield (fit := self.at(mask)), 0.0
        fit = fit if metric is None else self.at(metric.rsqrt())
        yield (fit := self._refined(fit)), _TOLL
        del fit, mask
        may_be_counts = x.constraint is not None and not (x.value.is_complex() or self._shared)
        if may_be_counts and not self._problem.total([(x.value.min() < 0)[None]])[0]:
            # The metric of expectation maximisation is in proportion to x.
            mean = x.value.mean(self._basis.axes, keepdim=True)
            relative = torch.where(mean > 0, x.value / mean, 1.0)
            yield self._refined(self.at(relative.add_(_DARKEST).rsqrt_())), 2 * _TOLL

    def _mask(self, gradient: Tensor) -> Tensor | None:
        """A `W` with a sharp edge, if the loss does not see some pixels, as outside a coil map.

        Only the penalties move those, and they need long steps to do it. But a loss that is not
        linear may see a pixel later, so there is no such `W` once it has begun to.
        """
        is_mute = self._probe[1] == 0
        is_unseen = is_mute & (gradient == 0)  # rounding can swallow a response
        mute, unseen = self._problem.total([torch.stack([is_mute.sum(), is_unseen.sum()])])
        if unseen <= _STILL_UNSEEN * mute:
            return None
        return torch.where(is_unseen, _UNSEEN, 1.0).to(self._probe[1].dtype.to_real())

    def _curvature(self, fit: Fit) -> Tensor:
        peak = fit.spectrum.amax(self._basis.axes, keepdim=True)
        floor = (FLOOR * peak).clamp_min_(torch.finfo(peak.dtype).tiny ** 0.5)
        return self._basis.as_rows(fit.spectrum + floor)

    def _misfit(self, fit: Fit, pair: Pair) -> Tensor:
        """Minus the logarithm of the cosine between `M s` and `y`, in `M^-1`."""
        curvature, weights = self._curvature(fit), self._basis.weights

        def log_energy(side: int) -> Tensor:
            power = self._basis.forward(_scaled(pair, fit.root, side)).square_().mul_(weights)
            return (power.div_ if side else power.mul_)(curvature).sum().log()

        return ((log_energy(0) + log_energy(1)) / 2 + 2 * balance(*pair).log())[None]


def _resized(x: Tensor, axes: Axes, resize: Callable[[Tensor, int], Tensor]) -> Tensor:
    """Each axis in turn, as a batch of lines with one channel."""
    for axis in axes:
        lines = x.movedim(axis, -1)
        found = resize(lines.reshape(-1, 1, x.shape[axis]), axis)
        x = found.view(*lines.shape[:-1], -1).movedim(-1, axis)
    return x.contiguous()


def _cell_means(lines: Tensor, cells: int) -> Tensor:
    """Blurred into their neighbours. Apple's GPUs cannot pool into cells of uneven size."""
    size = lines.shape[-1]
    count = max(min(cells, size // 2), 1)
    pixels, indices = (torch.arange(n, device=lines.device) for n in (size, count))
    offsets = pixels[:, None] * count - indices * size
    overlaps = ((offsets > -count) & (offsets < size)).to(lines.dtype)
    means = (overlaps / overlaps.sum(0))[:, None]
    for _ in range(2):
        means = F.avg_pool1d(F.pad(means, (1, 1), "replicate"), 3, 1)
    return lines @ means[:, 0]
