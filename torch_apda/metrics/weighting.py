"""Fitting `M = W C W` to secant pairs `(s, y)`: `W` varies across the image, and `C` in frequency.

The fit lowers `<s, M s> + <y, M^-1 y>`, which is least where `M s = y`. It alternates between the
two factors, and takes no gradients. A noisy `W` does harm, so a pair that the fit has not seen
decides whether one is used.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_apda.metrics import spectrum
from torch_apda.metrics.history import balanced
from torch_apda.model import Variable
from torch_apda.problem import Problem
from torch_apda.prox.bases import Fourier
from torch_apda.run import Pair
from torch_apda.utils import squared_modulus

_CELLS = 16  # along each axis, on which W is fitted; none is narrower than two pixels
_PRIOR = 0.01  # of the image's mean energy, which each cell gets as well
_DARKEST = 0.002  # of the mean of x, which is added to x where W follows it
# W where the loss does not respond. At 0.01 light weights gain a little more, but at heavy ones the
# steps are too long for the sweeps. At 0.3 half of the gain is lost.
_UNSEEN = 0.06
_STILL_UNSEEN = 0.99  # the least share of the pixels that did not respond to the probe
_TOLL = 0.05  # the fall in `misfit` that a W must bring


class Fit(NamedTuple):
    root: Tensor | None  # W; `None` is the identity
    spectrum: Tensor  # C


def _scaled(pair: Pair, root: Tensor | None) -> Pair:
    return pair if root is None else (pair[0] * root, pair[1] / root)


class Fitter:
    """For one image. It learns from a probe, and from any other `balanced` pairs."""

    def __init__(
        self,
        problem: Problem,
        basis: Fourier,
        probe: Pair,
        others: list[Pair],
        shared: tuple[int, ...],
    ) -> None:
        """The channels along any `shared` axis have one `W` and one `C`."""
        self._shared = shared
        self._problem, self._basis, self._probe, self._others = problem, basis, probe, others

    def _pairs(self, root: Tensor | None) -> list[Pair]:
        """Scaled by `W`. The probe is evened out, or it would tell only of the stiffest region."""
        step, change = self._probe
        probe = balanced(step, change if root is None else change / root.square())
        return [probe, *(_scaled(pair, root) for pair in self._others)]

    def at(self, root: Tensor | None) -> Fit:
        """The best `C` for this `W`."""
        return Fit(root, spectrum.estimate(self._basis, self._pairs(root), self._shared))

    def _refined(self, fit: Fit) -> Fit:
        """Make `C^(1/2) W s` and `C^(-1/2) W^-1 y` equally strong everywhere."""
        basis, axes = self._basis, self._basis.axes
        roots, energies = self._curvature(fit).sqrt_(), []
        for parts, factor in zip(
            zip(*self._pairs(fit.root), strict=True), (roots, 1 / roots), strict=True
        ):
            images = (basis.backward(basis.forward(x).mul_(factor / basis.pixels)) for x in parts)
            energy = _coarse(reduce(Tensor.add_, map(squared_modulus, images)), axes)
            energy = spectrum.summed_over(energy, self._shared)
            energies.append(energy.add_(energy.mean(axes, keepdim=True), alpha=_PRIOR))
        logs = (energies[1] / energies[0]).log_().nan_to_num_(0, 0, 0)
        factor = _fine(logs.sub_(logs.mean(axes, keepdim=True)), axes, fit.spectrum.shape)
        factor = factor.div_(4).exp_()
        return self.at(factor if fit.root is None else factor.mul_(fit.root))

    def best(self, judges: Sequence[Pair], root: Tensor | None, x: Variable) -> Fit:
        """`root` is the present `W`."""
        judges, found, least = [balanced(*pair) for pair in judges], None, math.inf
        for fit, toll in self._candidates(root, x):
            (misfit,) = self._problem.total([self._misfit(fit, pair) for pair in judges])
            if found is None or misfit + toll < least:
                found, least = fit, misfit + toll
            if least < 2 * _TOLL:
                break
        assert found is not None
        return found if found.root is None else self._refined(found)  # one round goes half way

    def _candidates(self, root: Tensor | None, x: Variable) -> Iterator[tuple[Fit, float]]:
        yield (fit := self.at(None)), 0.0
        if (mask := self._mask(x.gradient)) is not None:
            yield (fit := self.at(mask)), 0.0
        yield self._refined(fit if root is None else self.at(root)), _TOLL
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
        floor = (spectrum.FLOOR * peak).clamp_min_(torch.finfo(peak.dtype).tiny ** 0.5)
        return self._basis.as_rows(fit.spectrum + floor)

    def _misfit(self, fit: Fit, pair: Pair) -> Tensor:
        """Of a `balanced` pair: minus the log of the cosine between `M s` and `y`, in `M^-1`."""
        curvature, weights = self._curvature(fit), self._basis.frequencies.weights
        step, change = (self._basis.forward(x).square_() * weights for x in _scaled(pair, fit.root))
        return (step.mul_(curvature).sum().log() + change.div_(curvature).sum().log())[None] / 2


def _along(x: Tensor, axis: int) -> Tensor:
    return x.movedim(axis, -1).reshape(-1, 1, x.shape[axis])


def _back(lines: Tensor, like: Tensor, axis: int) -> Tensor:
    return lines.view(*like.movedim(axis, -1).shape[:-1], -1).movedim(-1, axis)


def _cell_means(like: Tensor, size: int) -> Tensor:
    """Adaptive pooling as a matrix. Apple's GPUs pool only between sizes that divide."""
    count = max(min(_CELLS, size // 2), 1)
    pixels, cells = (torch.arange(n, device=like.device) for n in (size, count))
    offsets = pixels[:, None] * count - cells * size
    overlaps = ((offsets > -count) & (offsets < size)).to(like.dtype)
    return overlaps / overlaps.sum(0)


def _coarse(x: Tensor, axes: Sequence[int]) -> Tensor:
    """Means over cells, blurred into their neighbours."""
    for axis in reversed(axes):
        lines = _along(x, axis) @ _cell_means(x, x.shape[axis])
        for _ in range(2):
            lines = F.avg_pool1d(F.pad(lines, (1, 1), "replicate"), 3, 1)
        x = _back(lines, x, axis)
    return x


def _fine(x: Tensor, axes: Sequence[int], shape: Sequence[int]) -> Tensor:
    for axis in axes:
        x = _back(F.interpolate(_along(x, axis), shape[axis], mode="linear"), x, axis)
    return x.contiguous()
