"""The pointwise passes of a splitting, in plain PyTorch."""

import torch
from torch import Tensor

from torch_apda.backends.base import SpectralModel
from torch_apda.model import Variable
from torch_apda.storage import PartialSum
from torch_apda.utils import inner


def reflected(y: Tensor, new: Tensor, relaxation: float) -> Tensor:
    """`2 new - y`. Meanwhile `y` goes to `new`, and beyond."""
    beyond = torch.lerp(y, new, 2.0)
    y.lerp_(new, relaxation)
    return beyond


def box_ascent(variable: Variable, x: Tensor, y: Tensor, sigma: float) -> tuple[Tensor, Tensor]:
    """The constraint's next dual, and the feasible point at which that is a subgradient."""
    pushed = torch.add(x, y, alpha=1 / sigma)
    feasible = variable.project(pushed)
    return (pushed - feasible).mul_(sigma), feasible


def spectral_step(model: SpectralModel, step: Tensor, direction: Tensor) -> None:
    (across, along, _), curvature, floor, tau, stiffness, box_stiffness, relaxation = model
    metric = curvature + floor
    system = torch.add((stiffness * across + box_stiffness)[:, None], along, alpha=stiffness)
    residual = (step * metric).add_(direction, alpha=tau)
    step.addcdiv_(residual, system.add_(metric), value=-relaxation)


def spectral_sums(
    model: SpectralModel, step: Tensor, direction: Tensor, start: Tensor
) -> PartialSum:
    metric, weights = model.curvature + model.floor, model.frequencies.weights
    heavy, light, push = weights * metric, weights / metric, direction * model.tau
    left = step * metric + push
    triples = [(heavy, step, step), (heavy, step, start), (heavy, start, start)]
    triples += [(light, left, left), (light, push, push)]
    return torch.stack([inner(factor * first, second) for factor, first, second in triples])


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
