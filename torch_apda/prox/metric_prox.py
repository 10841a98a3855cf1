"""The prox in a metric that is not diagonal, by splitting.

It minimises `tau <g, d> + <d, B d> / 2 + tau penalties(z + d)` over the step `d`. A linear system
in `B` plus a diagonal, which is exact in the metric's frames, alternates with each block's turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch_apda.backends.base import ProxSums
from torch_apda.model import Primal
from torch_apda.problem import Block, Problem
from torch_apda.prox import accuracy
from torch_apda.prox.douglas_rachford import DouglasRachford
from torch_apda.prox.frame import Frames
from torch_apda.prox.parts import ERROR, SHIFTED_ERROR, STEP, BlockSplitting
from torch_apda.prox.quadratic import Quadratic
from torch_apda.prox.splitting import rebalanced

_TOLERANCE = 0.25  # the gap, over the step's decrease of the model
_MOST_ITERATIONS = 10
_SMALL_ITERATIONS, _SMALL_ROOM = 300, 2**16  # the most, and the room for them times the entries
_LEAST_SWEEPS, _MOST_SWEEPS = 2, 24
# Sweeps are too slow if their part of the gap is this far over the rest, and over the tolerance.
_SLOW, _STARVING = 10.0, 100.0
_MOST_STARVED = 3  # such solves in a row
_STIFF_WEIGHT = 3.0  # on the error where B is above rho, since the next gradient sees that part


class Subproblem(NamedTuple):
    problem: Problem
    blocks: Sequence[Block]
    frames: Frames
    curvature: Quadratic
    tau: float
    unit: float  # a step's length, roughly; it keeps squares in range


class _Gap(NamedTuple):
    total: float
    allowed: float
    fenchel: float  # the penalties' own part
    stiff: float  # of the rest: where B is above the diagonal that is added to it,
    soft: float  # and where it is under
    step_norm_sq: float  # in B


class _Iteration:
    def __init__(self, given: Subproblem) -> None:
        self._given = given
        self._splittings = [
            (DouglasRachford if _has_prox(block) else BlockSplitting)(
                block, given.frames, given.tau
            )
            for block in given.blocks
        ]
        self._parts = [part for each in self._splittings for part in each.parts]
        self._active = [each for each in self._splittings if isinstance(each, DouglasRachford)]

    def stiffen(self, stiffness: float) -> None:
        for each in self._active:
            each.stiffen(stiffness)
        self._given.curvature.shift([part.shift for part in self._parts])
        self._solve()

    def _solve(self) -> None:
        right_sides = [side for each in self._splittings for side in each.right_sides()]
        for part, target in zip(self._parts, self._given.curvature.solve(right_sides), strict=True):
            part.target = target

    def advance(self, count: int, sweeps: int) -> _Gap:
        """The gap is the Fenchel gap, plus half of `|(B + K) (step - target)|^2` in `B^-1`."""
        problem, _, _, curvature, tau, unit = self._given
        own = []
        for left in reversed(range(count if self._active else 0)):
            own = [[each.advance(sweeps, left)] for each in self._active]
            self._solve()
        vectors = [part.vectors(unit) for part in self._parts]
        products, *totals = problem.totals(curvature.products(vectors), *own)
        forms = curvature.forms(products, len(vectors[0]))
        plain, forward, backward = ((form * unit**2).tolist() for form in forms)
        pairs = zip(self._active, map(ProxSums._make, totals), strict=True)
        fenchel = sum(max(sums.gap - each.gap_rounding(sums), 0.0) for each, sums in pairs)
        squares = forward[ERROR][ERROR], backward[SHIFTED_ERROR][SHIFTED_ERROR]
        stiff, soft = (max(square, 0.0) / (2 * tau) for square in squares)
        total = fenchel + stiff + soft + plain[ERROR][SHIFTED_ERROR] / tau
        allowed = _TOLERANCE * forward[STEP][STEP] / (2 * tau)
        return _Gap(total, allowed, fenchel, stiff, soft, forward[STEP][STEP])

    def points(self) -> Primal:
        points = {x: x.value.clone() for b in self._given.blocks for x in b.variables if not x.rate}
        return points | {
            x: point for each in self._splittings for x, point in each.points().items()
        }


def _has_prox(block: Block) -> bool:
    return bool(block.duals) or any(x.proximals for x in block.variables)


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
        iteration = _Iteration(given)
        has_sweeps = any(block.duals for block in given.blocks)
        small = 0 if has_sweeps else min(_SMALL_ROOM // given.problem.entries, _SMALL_ITERATIONS)
        batches = accuracy.Batches(self.batch, max(small, _MOST_ITERATIONS), least=2)
        iteration.stiffen(used := self.stiffness)
        while True:
            gap = iteration.advance(batches.take(), self.sweeps)
            self._adapt(used, gap)
            if not gap.total > gap.allowed or batches.is_spent():
                break
            if not 1 / 2 < self.stiffness / used < 2:
                iteration.stiffen(used := self.stiffness)  # which costs a few iterations
        is_slow = gap.fenchel > max(_SLOW * (gap.stiff + gap.soft), _STARVING * gap.allowed)
        self.starved = self.starved + 1 if is_slow and self.sweeps == _MOST_SWEEPS else 0
        self.batch = batches.next_first()
        return gap.step_norm_sq, iteration.points()

    def _adapt(self, used: float, gap: _Gap) -> None:
        """An error dies soonest where `B` is `rho`, so `rho` moves towards the errors that last."""
        self.stiffness = rebalanced(used, _STIFF_WEIGHT * gap.stiff / gap.soft if gap.soft else 1.0)
        if gap.fenchel > (wanted := max(gap.stiff + gap.soft, gap.allowed / 4)):
            self.sweeps = min(self.sweeps + self.sweeps // 2, _MOST_SWEEPS)
        elif gap.fenchel < wanted / 4:
            self.sweeps = max(self.sweeps - 1, _LEAST_SWEEPS)
