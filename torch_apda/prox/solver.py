"""What all solvers of an inexact prox share: their interface, and the loop that tests them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Protocol

from torch_apda.backends.base import ProxSums
from torch_apda.problem import Block, Problem
from torch_apda.storage import PartialSum

Quantities = Sequence[Sequence[PartialSum]]  # each is to be added up over blocks and ranks
Totals = Sequence[Sequence[float]]  # one for each of those

_MOST_STIFFENING, _STIFFNESS_RANGE = 4.0, 1e8  # at one test, and in all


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


class Batches:
    """Inner iterations come in batches, since a test costs about as much as an iteration.

    After the `first`, each has `1 / divisor` of the iterations so far, or two, up to `most` in all.
    """

    def __init__(self, first: int, most: int, least: int = 1, divisor: int = 2) -> None:
        self._first, self._most, self._least, self._divisor = min(first, most), most, least, divisor
        self.done = 0

    def take(self) -> int:
        size = max(self.done // self._divisor, self._least, 2) if self.done else self._first
        size = min(size, self._most - self.done)
        self.done += size
        return size

    def is_spent(self) -> bool:
        return self.done >= self._most

    def next_first(self) -> int:
        """For the next prox: fewer if this one's first batch sufficed, else as many as it took."""
        wanted = 3 * self.done // 4 if self.done <= self._first else self.done
        return min(max(wanted, self._least), self._most)


@dataclass
class Attempt:
    solver: ProxSolver
    batches: Batches
    is_enough: Callable[[ProxSums], bool]
    was_enough: bool = False  # what that said at the last test


def iterate(problem: Problem, *attempts: Attempt) -> list[ProxSums]:
    """Advance each until it has done enough or spent its batches, and return its last sums.

    They advance side by side, so that each round of tests waits for the device once.
    """
    pending, last = dict(enumerate(attempts)), {}
    while pending:
        asked = {k: each.solver.advance(each.batches.take()) for k, each in pending.items()}
        totals = iter(problem.totals(*chain(*asked.values())))
        for k, own in asked.items():
            last[k] = attempts[k].solver.read([*islice(totals, len(own))])
            attempts[k].was_enough = attempts[k].is_enough(last[k])
            if attempts[k].was_enough or attempts[k].batches.is_spent():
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
