"""The owner of the diagonal metric's tensors. Of these sources, the first that applies sets them:

1. The distances from a constraint's edge, if the loss is undefined there (`edges.py`).
2. A `preconditioner`, as a tensor or a function of `x`.
3. The weighting that is fitted beside a spectrum (`spectral.py`).
4. Pairs of probes (`rescaling.py`).

The lower ones may still set each tensor's overall scale. Once the steps have stalled, or before
`solve` ends a run, probes have the last word over the second and the third.
"""

import sys
from typing import Any

import torch
from torch import Tensor

from torch_apda._curvature.edges import distance_metrics
from torch_apda._problem import Group, Problem, Progress, moving_parameters
from torch_apda._problem.block import Blocks
from torch_apda._utils import as_tensor
from torch_apda._variables import METRIC, Buffer, LooseBuffer, Primal, Variable

PAIRS = LooseBuffer("pairs")  # they are in the metric's coordinates,
EARLIER_METRIC = Buffer("earlier_metric", is_real=True)  # or in this one's, until they follow

_LEAST = 1e-3  # of the mean, for an entry that is given as zero: it must still be able to move
_RANGE = 1e-12  # of the largest entry; it keeps the metric within single precision


def store(problem: Problem, metrics: Primal) -> None:
    problem.allocate(METRIC)
    held = {key for entries in problem.state.values() for key in entries}
    if PAIRS.key in held and EARLIER_METRIC.key not in held:
        problem.allocate(EARLIER_METRIC)
        for x in (x for x in problem.variables if not x.is_field):
            x.buffers[EARLIER_METRIC.key].copy_(x.buffers[METRIC.key])
    for x, metric in metrics.items():
        x.buffers[METRIC.key].copy_(metric)
    problem.use_metric()


def clear(problem: Problem) -> None:
    problem.release(METRIC)
    problem.use_metric()


def is_dictated(x: Variable, progress: Progress) -> bool:
    """Whether one of the first two sources applies."""
    return progress.avoids_edges or is_given(x)


def renew(problem: Problem, blocks: Blocks, progress: Progress) -> bool:
    """Let the first two sources follow `x`. Return whether either has.

    A preconditioner is read ever more seldom, since the steps must learn each new metric.
    """
    if 0 < progress.age < progress.next_preconditioning and not progress.avoids_edges:
        return False
    if metrics := distance_metrics(blocks) if progress.avoids_edges else given_metrics(blocks):
        store(problem, metrics)
    progress.next_preconditioning = progress.age + 1 + progress.age // 3
    return bool(metrics)


def overrule_preconditioners(progress: Progress) -> None:
    """Until the next restart."""
    progress.next_preconditioning = sys.maxsize


def is_given(x: Variable) -> bool:
    return x.group.get("preconditioner") is not None


def check_preconditioner(group: Group) -> None:
    """A function's values are checked when it is called."""
    if (given := group.get("preconditioner")) is not None and group["stochastic"]:
        raise ValueError(
            "With stochastic=True the steps are in Adam's metric, so they cannot use a "
            "preconditioner. Leave out one of the two."
        )
    if given is not None and not callable(given):
        for param in group["params"]:
            _checked(given, param)


def given_metrics(blocks: Blocks) -> Primal:
    """Each tensor keeps its metric's geometric mean, so the given scale does not matter."""
    members = (x for each in moving_parameters(blocks) if is_given(each) for x in each.members)
    metrics = {}
    for x in members:
        if x.space.shape.numel():  # a rank whose own shard is empty must join the gathers too
            diagonal = _diagonal(x)
            mean_log = 0 if x.metric is None else x.layout.gathered(x.metric).log().mean()
            metrics[x] = x.layout.local(diagonal * (mean_log - diagonal.log().mean()).exp())
    return metrics


def _diagonal(x: Variable) -> Tensor:
    given, value = x.group["preconditioner"], x.layout.gathered(x.value)
    if callable(given):
        given = given(value.to(x.space.dtype, copy=True))
    diagonal = _checked(given, value)
    if not diagonal.any():  # as x / sensitivity is at a start from zero
        return torch.ones_like(value.real)
    diagonal = (diagonal / diagonal.max()).to(value.dtype.to_real()).to(value.device)
    # A function's small values follow x, which could then never leave an edge.
    is_held = (diagonal == 0) | callable(x.group["preconditioner"])
    diagonal = diagonal.maximum((is_held * (_LEAST * diagonal.mean())).clamp_min_(_RANGE))
    axes = x.coupled_axes()  # entries that a prox couples must have one step
    return diagonal.amin(axes, keepdim=True).expand(value.shape) if axes else diagonal


def _checked(given: Any, like: Tensor) -> Tensor:
    cure = "It multiplies the gradient entry by entry, as x / sensitivity does."
    try:
        diagonal = as_tensor(given).detach()
    except TypeError:
        raise TypeError(
            f"preconditioner must be a tensor, or a function of x that returns one, got "
            f"{given!r:.60}. {cure}"
        ) from None
    try:
        diagonal = diagonal.expand(like.shape)
    except RuntimeError:
        raise ValueError(
            f"The preconditioner has shape {tuple(diagonal.shape)}, which does not broadcast to "
            f"the parameter's {tuple(like.shape)}. Give that parameter a group of its own."
        ) from None
    if diagonal.is_complex() or not (diagonal.isfinite() & (diagonal >= 0)).all():
        raise ValueError(
            f"The preconditioner must be real, finite and non-negative. {cure} Where a divisor "
            "can be zero, clamp it."
        )
    return diagonal
