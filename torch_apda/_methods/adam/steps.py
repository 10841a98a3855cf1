"""The step of the parameters that have `adam=True`.

PyTorch's functional Adam keeps the moments, and takes the whole step where there is no prox.

An entry that has had no gradient has the step size `lr / eps`, at which a prox would wipe it. So a
penalty moves an entry by at most about `lr`, as it would in the loss. No fixed point changes.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.optim.adam import adam as functional_adam

from torch_apda._kernels.base import MomentSums
from torch_apda._methods.adam.metric import take_in_square
from torch_apda._methods.adam.options import Settings, settings
from torch_apda._methods.adam.step_length import StepLength
from torch_apda._problem import Block, Problem
from torch_apda._utils import as_real, sum_dtype
from torch_apda._variables import EXP_AVG, EXP_AVG_SQ, MAX_EXP_AVG_SQ, PartialSum, Primal, Variable
from torch_apda.functions import L1, L21, Norm, SquaredL2, StepSize

_FLOOR = 0.05  # of an image's mean square: one dual step serves it all, so no step may stand out

Records = dict[int, StepLength]  # by parameter; only their `steps` and `mean_square` are used
_WIDTH, _PLACE = len(MomentSums._fields), MomentSums._fields.index("direction_norm_sq")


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


def stepping(blocks: Sequence[Block]) -> list[tuple[Block, Variable]]:
    """Adam takes in a gradient even at a rate of zero."""
    return [(block, x) for block in blocks for x in block.variables if x.takes_adams_step]


def gradient_sums(problem: Problem, blocks: Sequence[Block]) -> list[PartialSum]:
    """Each variable's `MomentSums`, which hold only the gradient's squared length."""
    variables = [x for _, x in stepping(blocks)]
    if not variables:
        return []
    gradients = [as_real(x.gradient).view(-1) for x in variables]
    if problem.device.type == "cpu":  # where a product is several times as fast as a norm
        squares = torch.stack([(x @ x).cpu() for x in gradients])
    else:
        squares = torch.stack([x.to(problem.device) for x in torch._foreach_norm(gradients)]) ** 2
    squares = squares.to(sum_dtype(problem.device))
    return [F.pad(squares[:, None], (_PLACE, _WIDTH - _PLACE - 1)).flatten()]


def step(
    blocks: Sequence[Block], sums: Sequence[float], tensors: Records, annealing: float
) -> None:
    """`sums` is the total of `gradient_sums`."""
    batches: dict[Any, list[Variable]] = defaultdict(list)
    proximal: dict[Block, dict[Variable, Moments]] = defaultdict(dict)
    pairs = stepping(blocks)
    by_group = {id(x.group): x.group for _, x in pairs}
    checked = {key: cast(Settings, settings(group)) for key, group in by_group.items()}
    for (block, x), square in zip(pairs, sums[_PLACE::_WIDTH], strict=True):
        given = checked[id(x.group)]
        rate = x.rate * annealing
        records = [tensors.setdefault(member.index, StepLength()) for member in x.members]
        if ridge := _ridge(block, given):
            given = given._replace(weight_decay=given.weight_decay + ridge, is_decoupled=False)
            torch.mul(x.value, ridge, out=block.terms[0].duals[0].value)
        elif block.terms or x.proximals:
            mean_square = 0.0
            if block.duals:
                take_in_square(records[0], square / x.space.shape.numel(), given.betas[1])
                mean_square = records[0].mean_square
            if rate:
                counts = [record.steps + 1 for record in records]
                proximal[block][x] = Moments(given, rate, counts, mean_square)
            rate = 0.0
        is_fused = block.is_fused is not False and x.value.device.type in ("cpu", "cuda")
        batches[given, rate, is_fused, x.value.device, x.value.dtype].append(x)
    for (given, rate, is_fused, *_), variables in batches.items():
        _adam(variables, tensors, given, rate, is_fused=is_fused)
    for block, moments in proximal.items():
        proximal_step(block, moments)


def _ridge(block: Block, given: Settings) -> float:
    """The weight of a `SquaredL2` that is the only term, and so is just Adam's own decay."""
    if block.variables[0].constraint or (given.is_decoupled and given.weight_decay):
        return 0.0
    return sole_weight(block, SquaredL2) or 0.0


def _adam(
    variables: list[Variable], tensors: Records, given: Settings, rate: float, *, is_fused: bool
) -> None:
    members = [member for x in variables for member in x.members]
    gradients = [
        part.view(member.value.shape)
        for x in variables
        for member, part in zip(x.members, x.split(x.gradient), strict=True)
    ]
    buffers = [
        [as_real(x.buffers[buffer.key]) for x in members if buffer.key in x.buffers]
        for buffer in (EXP_AVG, EXP_AVG_SQ, MAX_EXP_AVG_SQ)
    ]
    counts = torch.tensor([tensors[x.index].steps for x in members], device="cpu").float()
    if is_fused:
        counts = counts.to(members[0].value.device, non_blocking=True)
    functional_adam(
        [as_real(x.value) for x in members],
        [as_real(gradient) for gradient in gradients],
        buffers[0],
        buffers[1],
        buffers[2] if given.amsgrad else [],
        [*counts],
        fused=is_fused or None,
        decoupled_weight_decay=given.is_decoupled,
        amsgrad=given.amsgrad,
        beta1=given.betas[0],
        beta2=given.betas[1],
        lr=rate,
        weight_decay=given.weight_decay,
        eps=given.eps,
        maximize=given.maximize,
    )
    for x in members:
        tensors[x.index].steps += 1
