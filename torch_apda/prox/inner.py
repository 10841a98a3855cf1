"""The inner solver: a proximal gradient point, by warm-started sweeps on the duals."""

from functools import partial
from typing import NamedTuple

from torch_apda.backends.base import ProxSums
from torch_apda.model import EXTRAPOLATED_DUAL, EXTRAPOLATION
from torch_apda.problem import Block, Needs, Problem, largest_rate
from torch_apda.prox.solver import (
    Attempt,
    Batches,
    Quantities,
    Totals,
    is_accurate,
    iterate,
    sweeps_rounding,
)

NEEDS = Needs(primal=(EXTRAPOLATION,), dual=(EXTRAPOLATED_DUAL,))


class ProxRequest(NamedTuple):
    tau: float
    tolerance: float  # see `is_accurate`
    most_sweeps: int
    resume: bool = False  # keep the dual momentum, because the subproblem is the last one again


class Sweeps:
    """FISTA on the duals of one block, or else the closed forms of blocks that have none."""

    def __init__(self, blocks: list[Block], tau: float, age: int = 0) -> None:
        self._blocks, self._tau, self.age = blocks, tau, age

    def advance(self, count: int) -> Quantities:
        ages = range(self.age, self.age + count)
        self.age = ages.stop
        return [[block.sweep(self._tau, ages) for block in self._blocks]]

    def read(self, totals: Totals) -> ProxSums:
        return ProxSums(*totals[0])


def solve_prox(
    problem: Problem, blocks: list[Block], request: ProxRequest
) -> tuple[ProxSums, bool]:
    """Solve each block's prox. Return the sums over all, and whether all are accurate."""
    swept = {
        block: Sweeps([block], request.tau, block.history.sweep_age if request.resume else 0)
        for block in blocks
        if block.duals
    }
    attempts = [
        Attempt(
            sweeps,
            Batches(block.history.sweep_batch or 1, request.most_sweeps),
            partial(_is_accurate, block, request),
        )
        for block, sweeps in swept.items()
    ]
    if others := [block for block in blocks if not block.duals]:
        attempts.append(Attempt(Sweeps(others, request.tau), Batches(0, 0), lambda _: True))
    found = iterate(problem, *attempts)
    for (block, sweeps), attempt in zip(swept.items(), attempts, strict=False):
        block.history.sweep_age = sweeps.age
        block.history.sweep_batch = attempt.batches.next_first()
    return ProxSums(*map(sum, zip(*found, strict=True))), all(each.was_enough for each in attempts)


def _is_accurate(block: Block, request: ProxRequest, sums: ProxSums) -> bool:
    tau = request.tau * largest_rate([block])
    return is_accurate(sums, tau, request.tolerance, sweeps_rounding(sums, block, tau))
