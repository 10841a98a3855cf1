"""Automatic `beta`: the bookkeeping behind `stepsize.balanced_beta`."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_apda import stepsize
from torch_apda.optim.adaptive import AdaptiveProgress
from torch_apda.problem.problem import Problem
from torch_apda.problem.sketch import SIZE, sketch


@dataclass
class BalanceProgress(AdaptiveProgress):
    beta: float = 0.0
    beta_measured: bool = False  # whether it began from L_k, not from a stand-in
    beta_updates: int = 0
    next_update: int = 0
    log_smoothness: float = 0.0  # summed since the last update
    log_count: int = 0
    anchor: list[float] = field(default_factory=lambda: [0.0] * 2 * SIZE, repr=False)

    def update_is_due(self) -> bool:
        return self.age == 1 or self.age == self.next_update != 0


def position(problem: Problem) -> Tensor:
    """This rank's share of the sketch of `x`, followed by that of `y`."""
    device = problem.variables[0].space.device
    primal = [(own.value, own.layout, 1.0) for own in problem.variables]
    dual = [(y.value, y.layout, term.scale**-0.5) for term in problem.terms for y in term.duals]
    with problem.exact_arithmetic():
        return torch.cat([sketch(primal, device), sketch(dual, device)])


def rebalance(
    progress: BalanceProgress, problem: Problem, secant: stepsize.Secant, now: list[float]
) -> None:
    """Update `progress.beta` from the way between the last `position` and this one, `now`."""
    if progress.age > 1:
        primal_way = math.dist(now[:SIZE], progress.anchor[:SIZE])
        dual_way = math.dist(now[SIZE:], progress.anchor[SIZE:])
        if secant.size > 0 and secant.moved < problem.roundoff**2 * secant.size:
            primal_way = math.inf  # rounding swallows the steps of x, so lengthen them
        count = progress.log_count
        typical = math.exp(progress.log_smoothness / count) if count else 0.0
        least = max(typical / problem.norm, math.hypot(*now[SIZE:]) / progress.farthest())
        progress.beta = stepsize.balanced_beta(progress.beta, primal_way, dual_way, least)
    progress.anchor, progress.log_smoothness, progress.log_count = now, 0.0, 0
    progress.beta_updates = progress.beta_updates + 1 if progress.age > 1 else 1
    progress.next_update = stepsize.next_beta_update(progress.age, progress.beta_updates)
