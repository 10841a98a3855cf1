"""The inner solver: a proximal gradient point, by warm-started sweeps on the duals."""

from collections.abc import Sequence
from typing import NamedTuple

from torch_apda.backends.base import ProxSums
from torch_apda.model import EXTRAPOLATED_DUAL, EXTRAPOLATION
from torch_apda.problem import Block, Needs, Problem, largest_rate
from torch_apda.prox import accuracy
from torch_apda.storage import PartialSum

NEEDS = Needs(primal=(EXTRAPOLATION,), dual=(EXTRAPOLATED_DUAL,))


class ProxRequest(NamedTuple):
    tau: float
    tolerance: float  # see `accuracy.is_accurate`
    most_sweeps: int
    resume: bool = False  # keep the dual momentum, because the subproblem is the last one again


class _Run:
    """One block's sweeps, in batches with a test after each."""

    def __init__(self, block: Block, request: ProxRequest) -> None:
        self._block, self._request, self.is_accurate = block, request, False
        self._batches = accuracy.Batches(block.history.sweep_batch or 1, request.most_sweeps)
        self._age = block.history.sweep_age if request.resume else 0

    def sweep(self) -> PartialSum:
        ages = range(self._age, self._age + self._batches.take())
        self._age = ages.stop
        return self._block.sweep(self._request.tau, ages)

    def finishes(self, sums: ProxSums) -> bool:
        block = self._block
        tau = self._request.tau * largest_rate([block])
        rounding = accuracy.gap_rounding(sums, block.roundoff, block.norm or 1, tau) / 4
        self.is_accurate = accuracy.is_accurate(sums, tau, self._request.tolerance, rounding)
        if not (self.is_accurate or self._batches.is_spent()):
            return False
        block.history.sweep_age, block.history.sweep_batch = self._age, self._batches.next_first()
        return True


def solve_prox(
    problem: Problem, blocks: list[Block], request: ProxRequest
) -> tuple[ProxSums, bool]:
    """Solve each block's prox. Return the sums over all, and whether all are accurate.

    The blocks sweep side by side, so that each round of tests waits for the device once.
    """
    closed_form = [block.sweep(request.tau, range(0)) for block in blocks if not block.duals]
    runs = pending = [_Run(block, request) for block in blocks if block.duals]
    finished: list[Sequence[float]] = []
    while pending or closed_form:
        parts = [[run.sweep()] for run in pending]
        exact, *found = problem.totals(closed_form, *parts)
        finished += [exact] if closed_form else []
        closed_form, tested, pending = [], pending, []
        for run, sums in zip(tested, found, strict=True):
            if run.finishes(ProxSums(*sums)):
                finished.append(sums)
            else:
                pending.append(run)
    total = finished[0] if len(finished) == 1 else map(sum, zip(*finished, strict=True))
    return ProxSums(*total), all(run.is_accurate for run in runs)
