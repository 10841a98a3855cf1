"""Adam's running means in plain PyTorch, for one variable. `base.Averaging` has the formulas."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_apda._kernels.base import Averaging
from torch_apda._utils import squared_modulus
from torch_apda._variables import ANCHOR, MEAN_SQUARE, Variable
from torch_apda.functions import StepSize


def moment_sums(variable: Variable, imbalance: Tensor, members: Sequence[Averaging]) -> Tensor:
    x, floor = variable.value, variable.by_member([member.floor for member in members])
    weight = variable.by_member([member.square_weight for member in members])
    squares, back = squared_modulus(imbalance), variable.buffers[ANCHOR.key] - x
    root = _towards(variable.buffers[MEAN_SQUARE.key], squares, weight).add_(floor).sqrt_()
    work, last_step = squares / root, x - variable.previous
    terms = [
        (imbalance.conj_physical() * back).real,
        work * (last_step != 0) if variable.proximals else work,
        squared_modulus(back) * root,
        squares,
        squared_modulus(x),
        squared_modulus(last_step),
    ]
    sums = torch.stack([variable.member_sums(term) for term in terms], 1)
    return variable.layout.partial_sum(sums.flatten())


def average(
    variable: Variable, imbalance: Tensor, members: Sequence[Averaging]
) -> tuple[Tensor, Tensor]:
    """Update the running means. Return the direction, and the metric."""
    length, floor, *weights, recency = map(variable.by_member, zip(*members, strict=True))
    means = variable.mean_gradient, variable.buffers[MEAN_SQUARE.key], variable.buffers[ANCHOR.key]
    newest = variable.gradient, squared_modulus(imbalance), variable.value
    for mean, value, weight in zip(means, newest, weights, strict=True):
        _towards(mean, value, weight, out=mean)
    metric = (variable.pooled(means[1]) + floor).sqrt_().reciprocal_().mul_(length)
    return _towards(means[0], variable.gradient, recency), metric


def _towards(mean: Tensor, value: Tensor, weight: StepSize, out: Tensor | None = None) -> Tensor:
    weight = weight.to(mean.dtype) if isinstance(weight, Tensor) else weight
    return torch.lerp(mean, value, weight, out=out)
