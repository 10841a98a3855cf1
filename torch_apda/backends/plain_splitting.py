"""The pointwise passes of a splitting, in plain PyTorch."""

import torch
from torch import Tensor

from torch_apda.backends.base import SpectralModel, Summand
from torch_apda.storage import PartialSum
from torch_apda.utils import as_real, inner


def reflected(y: Tensor, new: Tensor, relaxation: float) -> Tensor:
    """`2 new - y`. Meanwhile `y` goes to `new`, and beyond."""
    beyond = torch.lerp(y, new, 2.0)
    y.lerp_(new, relaxation)
    return beyond


def spectral_step(model: SpectralModel, step: Tensor, direction: Tensor) -> None:
    spectral_step_of_order(1, model, step, direction)


def spectral_step_of_order(
    order: int, model: SpectralModel, step: Tensor, direction: Tensor
) -> None:
    """`order` is the Laplacian's power."""
    (across, along, _), stiffness, relaxation = model
    system = (across[:, None] + along).pow_(order).mul_(stiffness)
    step.addcdiv_(step + direction, system.add_(1), value=-relaxation)


def spectral_sums(model: SpectralModel, step: Tensor, direction: Tensor) -> PartialSum:
    weights = model.frequencies.weights
    return torch.stack([inner(weights * x, x) for x in (step, step + direction)])


def combine(*summands: Summand) -> Tensor:
    total = summands[0].x.new_zeros(summands[0].x.shape)
    for factor, weight, x, subtrahend in summands:
        difference = as_real(x if subtrahend is None else x - subtrahend)
        if weight is None:
            as_real(total).add_(difference, alpha=factor)
        else:
            as_real(total).addcmul_(weight, difference, value=factor)
    return total


def products(left: Tensor, right: Tensor, weights: Tensor | None = None) -> Tensor:
    if weights is not None:
        left = (left.view(-1, *weights.shape) * weights).flatten(0, 1)
    return left @ right.T


def fold(x: Tensor, axis: int, is_inverse: bool) -> Tensor:
    indices = torch.arange(x.shape[axis], device=x.device)
    order = torch.cat([indices[::2], indices[1::2].flip(0)])
    return x.index_select(axis, order.argsort() if is_inverse else order)


def mix(coefficients: Tensor, axis: int, factors: Tensor) -> Tensor:
    mirrored = opposites(coefficients, axis, coefficients.shape[axis])
    return mirrored.mul_(factors[1]).addcmul_(coefficients, factors[0])


def opposites(x: Tensor, axis: int, count: int) -> Tensor:
    """What is at the opposites of the first `count` frequencies."""
    return x.index_select(axis, -torch.arange(count, device=x.device) % x.shape[axis])
