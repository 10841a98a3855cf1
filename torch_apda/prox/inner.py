"""The inner solver: a proximal gradient point, by warm-started sweeps on the duals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch_apda.backends.base import ProxSums
from torch_apda.model.term import EXTRAPOLATED_DUAL
from torch_apda.model.variable import EXTRAPOLATION
from torch_apda.problem.assembly import Needs
from torch_apda.problem.block import Block, largest_rate
from torch_apda.problem.problem import Problem
from torch_apda.prox import accuracy

NEEDS = Needs(primal=(EXTRAPOLATION,), dual=(EXTRAPOLATED_DUAL,))

_MOST_SWEEPS, _LEAST_SWEEPS = 200, 16
_COSTLY_SWEEPS = 32


def most_sweeps(blocks: list[Block], age: int) -> int:
    """Where a sweep may cost more than a gradient, only a long run is allowed as many."""
    if all(block.has_cheap_sweeps for block in blocks):
        return _MOST_SWEEPS
    return min(max(age // 10, _COSTLY_SWEEPS), _MOST_SWEEPS)


class ProxRequest(NamedTuple):
    tau: float
    tolerance: float  # see `accuracy.is_accurate`
    most_sweeps: int
    resume: bool = False  # keep the dual momentum, because the subproblem is the last one again


@dataclass
class InnerSolver:
    is_accurate: bool = True  # whether the last prox was
    repeats: int = 0  # sweeps allowed so far on a prox that does not change

    def request(self, most: int, tau: float, tolerance: float, is_repeat: bool) -> ProxRequest:
        """A prox that repeats, as in denoising, gets few sweeps at a time, but unbroken."""
        if is_repeat:
            most = min(max(self.repeats // 2, _LEAST_SWEEPS), most)
        self.repeats = self.repeats + most if is_repeat else 0
        return ProxRequest(tau, tolerance, most, is_repeat)

    def solve(self, problem: Problem, blocks: list[Block], request: ProxRequest) -> ProxSums:
        sums, self.is_accurate = solve_prox(problem, blocks, request)
        return sums


class _Run:
    """One block's sweeps, in batches with a test after each."""

    def __init__(self, block: Block, request: ProxRequest) -> None:
        self.block, self.request = block, request
        self.most = request.most_sweeps
        self.first_age = block.history.sweep_age if request.resume else 0
        self.first_batch = self.batch = min(block.history.sweep_batch or 1, self.most)
        self.done, self.is_accurate = 0, False

    def next_ages(self) -> range:
        start = self.first_age + self.done
        self.done += self.batch
        return range(start, start + self.batch)

    def finishes(self, sums: Sequence[float]) -> bool:
        block, (tau, tolerance, _, _) = self.block, self.request
        steps = tau * largest_rate([block]), block.dual_step(tau), tolerance, block.roundoff
        self.is_accurate = accuracy.is_accurate(sums, steps)
        if not self.is_accurate and self.done < self.most:
            self.batch = accuracy.next_batch(self.done, self.most)
            return False
        block.history.sweep_age = self.first_age + self.done
        block.history.sweep_batch = accuracy.first_batch(self.first_batch, self.done)
        return True


def solve_prox(
    problem: Problem, blocks: list[Block], request: ProxRequest
) -> tuple[ProxSums, bool]:
    """Solve each block's prox. Return the sums over all, and whether all are accurate.

    The blocks sweep side by side, so that each round of tests waits for the device once.
    """
    tau = request.tau
    closed_form = [block.sweep(tau, range(0)) for block in blocks if not block.duals]
    runs = pending = [_Run(block, request) for block in blocks if block.duals]
    finished: list[Sequence[float]] = []
    while pending or closed_form:
        parts = [[run.block.sweep(tau, run.next_ages())] for run in pending]
        exact, *found = problem.totals(closed_form, *parts)
        finished += [exact] if closed_form else []
        closed_form, tested, pending = [], pending, []
        for run, sums in zip(tested, found, strict=True):
            if run.finishes(sums):
                finished.append(sums)
            else:
                pending.append(run)
    total = finished[0] if len(finished) == 1 else map(sum, zip(*finished, strict=True))
    return ProxSums(*total), all(run.is_accurate for run in runs)
