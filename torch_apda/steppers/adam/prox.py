"""A proximal gradient step along Adam's mean gradient, with Adam's step size for each entry.

An entry that has had no gradient has the step size `lr / eps`, at which a prox would wipe it. So a
penalty moves an entry by at most about `lr`, as it would in the loss. No fixed point changes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torch_apda.functions import L1, L21, Norm, SquaredL2, StepSize
from torch_apda.model import EXP_AVG, EXP_AVG_SQ, MAX_EXP_AVG_SQ, Primal, Variable
from torch_apda.problem import Block
from torch_apda.steppers.adam.options import Settings
from torch_apda.utils import as_real

_FLOOR = 0.05  # of an image's mean square: one dual step serves it all, so no step may stand out


class Moments(NamedTuple):
    """What a variable's running means need, to become a step."""

    given: Settings
    rate: float
    counts: list[int]  # of each member's gradients
    mean_square: float  # over all the entries; 0 if no term has an operator

    def mass(self, x: Variable, moment: int, power: float = 1.0) -> StepSize:
        """A power of the sum of the weights in the first mean or the second, for Adam's bias."""
        return x.by_member(
            [(1 - self.given.betas[moment] ** count) ** power for count in self.counts]
        )


def proximal_step(block: Block, moments: dict[Variable, Moments]) -> None:
    """The block's other parameters stay where they are."""
    for x, (given, rate, *_) in moments.items():
        if given.is_decoupled and given.weight_decay:
            x.value.mul_(1 - rate * given.weight_decay)
    slope = sole_weight(block, L1)  # added to eps, it keeps the move short
    metrics = {x: _metric(x, each, slope or 0.0) for x, each in moments.items()}
    if block.duals or not (block.updates.missing_kernel or block.variables[0].coupled_axes()):
        points = _by_sweep(block, moments, metrics)
    else:
        points = {x: _by_prox(block, x, moments[x], metrics[x] * x.rate) for x in moments}
    for x, point in points.items():
        if x in moments and block.terms and slope is None and _may_go_far(block, metrics[x]):
            _move_within_reach(x, point, moments[x], metrics[x])
        elif x in moments or x.is_field:
            x.value.copy_(point)


def sole_weight(block: Block, kind: type[Norm | SquaredL2]) -> float | None:
    """That of the block's only term, if it is a shrinkage of that kind with one weight."""
    shrinkage = block.variables[0].shrinkage
    if len(block.terms) != 1 or shrinkage is None:
        return None
    inner, factor = shrinkage.regularizer._without_factor()
    is_known = type(inner) is kind and not inner._tensors()
    return factor * float(cast(Norm, inner).weight) if is_known else None


def _may_go_far(block: Block, metric: Tensor) -> bool:
    """Looking saves a third of a step under the group lasso, but it would wait for a GPU."""
    slope = sole_weight(block, L21)
    return (
        slope is None
        or not metric.is_cpu
        or block.variables[0].layout.axis is not None
        or bool((slope * metric > 1).any())
    )


def _metric(x: Variable, moments: Moments, slope: float) -> Tensor:
    """Each entry's step size, over `lr`."""
    given = moments.given
    squares = x.buffers[(MAX_EXP_AVG_SQ if given.amsgrad else EXP_AVG_SQ).key]
    squares = _by_group(x, as_real(squares).mean(-1) if squares.is_complex() else squares)
    roots = squares.sqrt().mul_(moments.mass(x, 1, -0.5))
    roots.add_(_least_root(x, moments) + slope).reciprocal_()
    return roots if moments.rate == x.rate else roots.mul_(moments.rate / x.rate)


def _least_root(x: Variable, moments: Moments) -> float:
    least = moments.given.eps + math.sqrt(_FLOOR * moments.mean_square)
    return max(least, torch.finfo(x.value.dtype).tiny ** 0.25)


def _by_group(x: Variable, values: Tensor, pool: Callable[..., Tensor] = torch.mean) -> Tensor:
    """Pooled to size 1 along any axis over which the prox needs one step size."""
    axes = x.coupled_axes()
    return x.pooled(values, pool)[(*(slice(1 if k in axes else None) for k in range(values.ndim)),)]


def _by_sweep(block: Block, moments: dict[Variable, Moments], metrics: Primal) -> Primal:
    means = {x: x.buffers[EXP_AVG.key] / each.mass(x, 0) for x, each in moments.items()}
    whole = {x: metric.expand(x.value.shape).contiguous() for x, metric in metrics.items()}
    longest = max(each.rate / x.rate / _least_root(x, each) for x, each in moments.items())
    return block.updates.sweep_in_metric(means, whole, longest, block.dual_step(1.0), 1)


def _by_prox(block: Block, x: Variable, moments: Moments, step: Tensor) -> Tensor:
    """`Variable.descend` for step sizes that broadcast, and with the shrinkage's dual."""
    point = forward = x.forward_point(x.buffers[EXP_AVG.key], step / moments.mass(x, 0))
    for part in x.proximals:
        point = part.prox(point, step.expand(point.shape))
        if part is x.shrinkage:
            dual = block.terms[0].duals[0].value
            torch.sub(part.whole(forward), part.whole(point), out=dual)
            dual.div_(part.whole(step.expand(point.shape)))
    return point


def _move_within_reach(x: Variable, point: Tensor, moments: Moments, metric: Tensor) -> None:
    """Go at most `lr` further than the gradient alone would. Coupled entries go equally far."""
    mean = _by_group(x, x.buffers[EXP_AVG.key].abs(), torch.amax)
    reach = mean.mul_(metric).mul_(x.rate / moments.mass(x, 0)).add_(moments.rate)
    fraction = reach.div_(_by_group(x, (point - x.value).abs(), torch.amax)).clamp_max_(1)
    x.value.lerp_(point, fraction.to(point.dtype))
    x.value.copy_(x.project(x.value))  # decay or an edit may have left the start infeasible
