"""The prox in a metric that is not diagonal, by splitting.

It minimises `tau <g, d> + <d, B d> / 2 + tau penalties(z + d)` over the step `d`. A linear system
in `B` plus a diagonal, which is exact in the metric's frames, alternates with each block's turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from torch_apda._kernels.base import ProxSums
from torch_apda._problem import Block, Problem
from torch_apda._prox.douglas_rachford import (
    ERROR,
    ROWS,
    SHIFTED_ERROR,
    STEP,
    DouglasRachford,
    Part,
)
from torch_apda._prox.frame import Frames
from torch_apda._prox.quadratic import Quadratic
from torch_apda._prox.solver import Attempt, is_accurate, iterate, rebalanced
from torch_apda._variables import Primal
from torch_apda._variables.shards import Quantities, Totals

_TOLERANCE = 0.25  # the gap, over the step's decrease of the model; twice that with sweeps
_USUAL_ITERATIONS, _EXACT_ITERATIONS = 5, 60  # the most: with a rough model, and with an exact one
_COSTLY_ITERATIONS = 3  # with a prox that may cost as much as a gradient
_SMALL_ITERATIONS, _SMALL_ROOM = 300, 2**16  # the most, and the room for them times the entries
_LEAST_SWEEPS, _MOST_SWEEPS = 2, 48
# Sweeps are too slow if their part of the gap is this far over the rest, and over the tolerance.
_SLOW, _STARVING = 10.0, 100.0
_MOST_STARVED = 3  # such solves in a row


class Subproblem(NamedTuple):
    problem: Problem
    blocks: Sequence[Block]
    frames: Frames
    curvature: Quadratic
    tau: float
    unit: float  # a step's length, roughly; it keeps squares in range
    is_warm: bool = False  # whether the last step was such a solve, of the same variables
    misfit: float = 1.0  # of the metric to the last steps; near 0 a new gradient brings no news


@dataclass
class MetricProx:
    """Its fields are what one solve leaves for the next."""

    stiffness: float = 1.0  # rho, over the metric's typical curvature
    sweeps: int = 4
    batch: int = 2
    starved: int = 0  # solves in a row in which the sweeps were too slow

    @property
    def is_starved(self) -> bool:
        """Whether the sweeps limit the run, so that they are better spent without a splitting."""
        return self.starved >= _MOST_STARVED

    def solve(self, given: Subproblem) -> tuple[float, Primal]:
        """Return `<d, B d>`, and the points."""
        has_sweeps = any(block.duals for block in given.blocks)
        solver = MetricSplitting(given, self.stiffness, self.sweeps, _TOLERANCE * (1 + has_sweeps))
        is_enough = partial(is_accurate, tau=given.tau, tolerance=solver.tolerance)
        attempt = Attempt(
            solver, is_enough, self.batch, _most_iterations(given, has_sweeps), least=2
        )
        (sums,) = iterate(given.problem, attempt)
        self.stiffness, self.sweeps = solver.stiffness, solver.sweeps
        self.starved = self.starved + 1 if solver.is_starved else 0
        self.batch = attempt.next_first()
        return sums.step_norm_sq, solver.finish()


def _most_iterations(given: Subproblem, has_sweeps: bool) -> int:
    """The better the model, the further it is worth solving."""
    most = max(int(2 / max(given.misfit, 2 / _EXACT_ITERATIONS)), _USUAL_ITERATIONS)
    if any(block.has_costly_prox for block in given.blocks):
        most = _COSTLY_ITERATIONS
    small = 0 if has_sweeps else min(_SMALL_ROOM // given.problem.entries, _SMALL_ITERATIONS)
    return max(most, small)


class MetricSplitting:
    def __init__(self, given: Subproblem, stiffness: float, sweeps: int, tolerance: float) -> None:
        self._given, self.stiffness, self.sweeps = given, stiffness, sweeps
        self.tolerance = tolerance
        self.is_starved = False  # whether even the most sweeps were too slow
        parts = {x: Part(x, frame, given.tau) for x, frame in given.frames.items()}
        self._parts = [*parts.values()]
        self._active = [
            DouglasRachford(
                b, [parts[x] for x in b.variables if x in parts], given.tau, given.is_warm
            )
            for b in given.blocks
            if b.duals or any(x.proximals for x in b.variables)
        ]
        self._stiffen()

    def _stiffen(self) -> None:
        self._used_stiffness = self.stiffness
        for each in self._active:
            each.stiffen(self.stiffness)
        self._given.curvature.shift([part.rho * part.frame.compliance for part in self._parts])
        self._solve()

    def _solve(self) -> None:
        right_sides = [part.right_side() for part in self._parts]
        for part, target in zip(self._parts, self._given.curvature.solve(right_sides), strict=True):
            part.target = target

    def advance(self, count: int) -> Quantities:
        if not 1 / 2 < self.stiffness / self._used_stiffness < 2:
            self._stiffen()  # which costs a few iterations
        own = []
        for left in reversed(range(count if self._active else 0)):
            own = [[each.advance(self.sweeps, left)] for each in self._active]
            self._solve()
        vectors = [part.vectors(self._given.unit) for part in self._parts]
        return [self._given.curvature.products(vectors), *own]

    def read(self, totals: Totals) -> ProxSums:
        """The gap is the Fenchel gap, plus half of `|(B + K) (step - target)|^2` in `B^-1`."""
        curvature, tau, unit = self._given.curvature, self._given.tau, self._given.unit
        products, *own = totals
        forms = curvature.forms(products, ROWS)
        plain, forward, backward = ((form * unit**2).tolist() for form in forms)
        pairs = zip(self._active, map(ProxSums._make, own), strict=True)
        fenchel = sum(max(sums.gap - each.gap_rounding(sums), 0.0) for each, sums in pairs)
        squares = forward[ERROR][ERROR], backward[SHIFTED_ERROR][SHIFTED_ERROR]
        stiff, soft = (max(square, 0.0) / (2 * tau) for square in squares)
        self._adapt(fenchel, stiff, soft, allowed=self.tolerance * forward[STEP][STEP] / (2 * tau))
        gap = fenchel + stiff + soft + plain[ERROR][SHIFTED_ERROR] / tau
        return ProxSums(gap, forward[STEP][STEP], 0.0, 0.0, 0.0, 0.0)

    def _adapt(self, fenchel: float, stiff: float, soft: float, allowed: float) -> None:
        """An error dies soonest where `B` is `rho`, so `rho` moves towards the errors that last.

        The gap's `stiff` part is where `B` is above `K`, and its `soft` part where it is under.
        """
        self.stiffness = rebalanced(self._used_stiffness, stiff, soft)
        if fenchel > (wanted := max(stiff + soft, allowed / 4)):
            self.sweeps = min(self.sweeps + self.sweeps // 2, _MOST_SWEEPS)
        elif fenchel < wanted / 4:
            self.sweeps = max(self.sweeps - 1, _LEAST_SWEEPS)
        is_slow = fenchel > max(_SLOW * (stiff + soft), _STARVING * allowed)
        self.is_starved = is_slow and self.sweeps == _MOST_SWEEPS

    def finish(self) -> Primal:
        points = {x: x.value.clone() for b in self._given.blocks for x in b.variables if not x.rate}
        points |= {part.x: part.point_at_target() for part in self._parts if part.offset is None}
        return points | {x: point for each in self._active for x, point in each.finish().items()}
