"""The step of the parameters that have `adam=True`.

PyTorch's functional Adam keeps the moments, and takes the whole step where there is no prox.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, cast

import torch
import torch.nn.functional as F
from torch.optim.adam import adam as functional_adam

from torch_apda.backends.base import MomentSums
from torch_apda.functions import SquaredL2
from torch_apda.metrics.adam import take_in_square
from torch_apda.model import EXP_AVG, EXP_AVG_SQ, MAX_EXP_AVG_SQ, Variable
from torch_apda.problem import Block, Problem
from torch_apda.step_sizes.step_length import StepLength
from torch_apda.steppers.adam.options import Settings, settings
from torch_apda.steppers.adam.prox import Moments, proximal_step, sole_weight
from torch_apda.storage import PartialSum
from torch_apda.utils import as_real, sum_dtype

Tensors = dict[int, StepLength]  # by parameter; only their `steps` and `mean_square` are used
_WIDTH, _PLACE = len(MomentSums._fields), MomentSums._fields.index("direction_norm_sq")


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
    blocks: Sequence[Block], sums: Sequence[float], tensors: Tensors, annealing: float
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
    variables: list[Variable], tensors: Tensors, given: Settings, rate: float, *, is_fused: bool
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
