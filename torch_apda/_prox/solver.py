"""The loop that tests every solver of an inexact prox, and the plainest solver: dual sweeps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Protocol, cast

from torch_apda._kernels.base import ProxSums
from torch_apda._problem import Block, Needs, Problem, largest_rate
from torch_apda._problem.block import Blocks
from torch_apda._variables import EXTRAPOLATED_DUAL, EXTRAPOLATION
from torch_apda._variables.shards import Quantities, Totals

_MOST_STIFFENING, _STIFFNESS_RANGE = 4.0, 1e8  # at one test, and in all

NEEDS = Needs(primal=(EXTRAPOLATION,), dual=(EXTRAPOLATED_DUAL,))


class ProxSolver(Protocol):
    def advance(self, count: int) -> Quantities:
        """Take `count` iterations, and start to measure the gap without waiting for the device."""

    def read(self, totals: Totals) -> ProxSums:
        """Finish that measurement, and adapt to it."""


def is_accurate(sums: ProxSums, tau: float, tolerance: float, rounding: float = 0.0) -> bool:
    """Whether the gap is small beside the step's decrease of the model, or is lost in rounding."""
    return not sums.gap > tolerance * sums.step_norm_sq / (2 * tau) + rounding


def gap_rounding(sums: ProxSums, roundoff: float, norm: float, tau: float = 0.0) -> float:
    """The duality gap that the rounding of `x` alone explains, for operators of this `norm`.

    Give `tau` if `x` was computed as `z - tau A^T y`, whose terms may cancel.
    """
    y_norm = math.sqrt(sums.dual_norm_sq)
    return roundoff * norm * y_norm * (math.sqrt(sums.x_norm_sq) + tau * norm * y_norm)


def sweeps_rounding(sums: ProxSums, block: Block, tau: float) -> float:
    """The part of a block's gap that is forgiven, after sweeps at this `tau` times `lr`."""
    return gap_rounding(sums, block.roundoff, block.norm or 1, tau) / 4


@dataclass
class Attempt:
    """Its iterations come in batches, since a test costs about as much as an iteration.

    After the `first`, each has `1 / divisor` of the iterations so far, or two, up to `most` in all.
    """

    solver: ProxSolver
    is_enough: Callable[[ProxSums], bool]
    first: int
    most: int
    least: int = 1
    divisor: int = 2
    done: int = 0
    was_enough: bool = False  # at the last test

    def advance(self) -> Quantities:
        size = max(self.done // self.divisor, self.least, 2) if self.done else self.first
        size = min(size, self.most - self.done)
        self.done += size
        return self.solver.advance(size)

    def next_first(self) -> int:
        """For the next prox: fewer if this one's first batch sufficed, else as many as it took."""
        wanted = 3 * self.done // 4 if self.done <= self.first else self.done
        return min(max(wanted, self.least), self.most)


def iterate(problem: Problem, *attempts: Attempt) -> list[ProxSums]:
    """Advance each until it has done enough or spent its batches, and return its last sums.

    They advance side by side, so that each round of tests waits for the device once.
    """
    pending, last = dict(enumerate(attempts)), {}
    while pending:
        asked = {k: each.advance() for k, each in pending.items()}
        totals = iter(problem.totals(*chain(*asked.values())))
        for k, own in asked.items():
            last[k] = attempts[k].solver.read([*islice(totals, len(own))])
            attempts[k].was_enough = attempts[k].is_enough(last[k])
            if attempts[k].was_enough or attempts[k].done >= attempts[k].most:
                del pending[k]
    return list(last.values())


def rebalanced(stiffness: float, stiff: float, soft: float, norm: float = 1.0) -> float:
    """A stiffer splitting closes the `stiff` part of its gap sooner, and the `soft` part later.

    Rounding may have made either negative.
    """
    imbalance = max(stiff, 0.0) / soft if soft > 0 else math.inf if stiff > 0 else 1.0
    stiffness *= min(max(imbalance**0.25, 1 / _MOST_STIFFENING), _MOST_STIFFENING)
    unit = norm**-2
    return min(max(stiffness, unit / _STIFFNESS_RANGE), unit * _STIFFNESS_RANGE)


class Sweeps:
    """FISTA on the duals of one block, or else the closed forms of blocks that have none."""

    def __init__(self, blocks: Blocks, tau: float, age: int = 0) -> None:
        self._blocks, self._tau, self.age = blocks, tau, age

    def advance(self, count: int) -> Quantities:
        ages = range(self.age, self.age + count)
        self.age = ages.stop
        return [[block.sweep(self._tau, ages) for block in self._blocks]]

    def read(self, totals: Totals) -> ProxSums:
        return ProxSums(*totals[0])


def solve_prox(
    problem: Problem,
    blocks: Blocks,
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
        block.history.sweep_age = cast(Sweeps, attempt.solver).age
        block.history.sweep_batch = attempt.next_first()
    return ProxSums(*map(sum, zip(*found, strict=True))), all(
        x.was_enough for x in attempts.values()
    )


def _is_accurate(block: Block, tau: float, tolerance: float, sums: ProxSums) -> bool:
    return is_accurate(sums, tau, tolerance, sweeps_rounding(sums, block, tau))
