"""From displacements and the gradient's responses, to the Hessian's size at each frequency."""

from collections.abc import Iterable
from functools import reduce

import torch
from torch import Tensor

from torch_apda.prox.bases import Cosine, Fourier

FLOOR = 5e-4  # of a spectrum's peak, which is added to it: under that, leaks and rounding dominate
_POOLED = 25  # neighbouring frequencies
# The weight of the neighbours' mean, for where the probe has little of a frequency. That befalls
# a real coefficient far more often than a complex one.
_PRIORS = {Fourier: 0.3, Cosine: 1.5}


def estimate(
    basis: Fourier, steps: Iterable[Tensor], changes: Iterable[Tensor], shared: tuple[int, ...] = ()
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


def summed_over(x: Tensor, axes: tuple[int, ...]) -> Tensor:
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
