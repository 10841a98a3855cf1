"""The inner solver: a proximal gradient point, by warm-started sweeps on the duals."""

from functools import partial

from torch_apda.backends.base import ProxSums
from torch_apda.model import EXTRAPOLATED_DUAL, EXTRAPOLATION
from torch_apda.problem import Block, Needs, Problem, largest_rate
from torch_apda.prox.solver import (
    Attempt,
    Quantities,
    Totals,
    is_accurate,
    iterate,
    sweeps_rounding,
)

NEEDS = Needs(primal=(EXTRAPOLATION,), dual=(EXTRAPOLATED_DUAL,))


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
    problem: Problem,
    blocks: list[Block],
    tau: float,
    tolerance: float,
    most_sweeps: int,
    *,
    resume: bool = False,
) -> tuple[ProxSums, bool]:
    """Solve each block's prox. Return the sums over all, and whether all are accurate.

    To `resume` is to keep the dual momentum, because the subproblem is the last one again.
    """
    attempts = {
        block: Attempt(
            Sweeps([block], tau, block.history.sweep_age if resume else 0),
            partial(_is_accurate, block, tau * largest_rate([block]), tolerance),
            first=block.history.sweep_batch or 1,
            most=most_sweeps,
        )
        for block in blocks
        if block.duals
    }
    others = [block for block in blocks if not block.duals]
    closed_forms = [Attempt(Sweeps(others, tau), lambda _: True, 0, 0)] if others else []
    found = iterate(problem, *attempts.values(), *closed_forms)
    for block, attempt in attempts.items():
        block.history.sweep_age = attempt.done + (block.history.sweep_age if resume else 0)
        block.history.sweep_batch = attempt.next_first()
    return ProxSums(*map(sum, zip(*found, strict=True))), all(
        x.was_enough for x in attempts.values()
    )


def _is_accurate(block: Block, tau: float, tolerance: float, sums: ProxSums) -> bool:
    return is_accurate(sums, tau, tolerance, sweeps_rounding(sums, block, tau))
