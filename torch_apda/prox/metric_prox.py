"""The prox in a metric that is not diagonal, by splitting.

It minimises `tau <g, d> + <d, B d> / 2 + tau penalties(z + d)` over the step `d`. A linear system
in `B` plus a diagonal, which is exact in the metric's frames, alternates with each block's turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch_apda.backends.base import ProxSums
from torch_apda.model import Primal
from torch_apda.problem import Block, Problem, largest_rate
from torch_apda.prox import accuracy, admm
from torch_apda.prox.admm import Admm
from torch_apda.prox.douglas_rachford import DouglasRachford
from torch_apda.prox.frame import Frames, SpectralFrame
from torch_apda.prox.parts import ERROR, LEAD, SHIFTED_ERROR, STEP, BlockSplitting, Effort
from torch_apda.prox.quadratic import Quadratic
from torch_apda.prox.splitting import ratio

_BATCHES, _ADMM_BATCHES = (10, 2), (40, 4)  # the most iterations of a solve, and a batch's least
_LEAST_SWEEPS, _MOST_SWEEPS = 2, 24
# Sweeps are too slow if their part of the gap is this far over the rest, and over the tolerance.
# At 30 times the tolerance, they still win on a lensless image.
_SLOW, _STARVING = 10.0, 100.0
_MOST_STARVED = 3  # such solves in a row
_STIFF_WEIGHT = 3.0  # on the error where B is above rho, since the next gradient sees that part
_STIFFNESS_RANGE = 1e8
_ROUGHEST = 0.3  # W, at which ADMM's bound on the Laplacian is still of use


class Subproblem(NamedTuple):
    problem: Problem
    blocks: Sequence[Block]
    frames: Frames
    curvature: Quadratic
    tau: float
    unit: float  # a step's length, roughly; it keeps squares in range
    has_lead: bool  # whether the sums of the variables' extrapolation are wanted


class _Errors(NamedTuple):
    """Parts of the duality gap."""

    fenchel: float  # the penalties' own
    stiff: float  # of the rest: where B is above the diagonal that is added to it,
    soft: float  # and where it is under

    @property
    def rest(self) -> float:
        return self.stiff + self.soft


def _splitting(given: Subproblem, block: Block, prefers_admm: bool) -> BlockSplitting:
    frames, tau = given.frames, given.tau
    frame, lattice = frames.get(block.variables[0]), None
    if prefers_admm and isinstance(frame, SpectralFrame):
        lattice = admm.lone_lattice(block, frame.axes)
    if lattice:
        roughness = admm.roughness(block.variables[0].metric, lattice)
        if not given.problem.replicas.any(roughness > _ROUGHEST):
            return Admm(block, frames, tau, roughness)
    has_prox = block.duals or any(x.proximals for x in block.variables)
    return (DouglasRachford if has_prox else BlockSplitting)(block, frames, tau)


class _Iteration:
    def __init__(self, given: Subproblem, prefers_admm: bool) -> None:
        self._given = given
        self._splittings = [_splitting(given, block, prefers_admm) for block in given.blocks]
        self._parts = [part for each in self._splittings for part in each.parts]
        self._active = [each for each in self._splittings if type(each) is not BlockSplitting]
        self.is_all_admm = {type(each) for each in self._active} == {Admm}

    def stiffen(self, effort: Effort) -> None:
        for each in self._splittings:
            each.stiffen(effort)
        self._given.curvature.shift([part.shift for part in self._parts])
        self._solve()

    def _solve(self) -> None:
        right_sides = [side for each in self._splittings for side in each.right_sides()]
        for part, target in zip(self._parts, self._given.curvature.solve(right_sides), strict=True):
            part.target = target

    def advance(self, count: int, sweeps: int) -> tuple[ProxSums, _Errors]:
        """The gap is the Fenchel gap, plus half of `|(B + K) (step - target)|^2` in `B^-1`."""
        problem, blocks, _, curvature, tau, unit, has_lead = self._given
        own = []
        for left in reversed(range(count if self._active else 0)):
            own = [[each.advance(sweeps, left)] for each in self._active]
            self._solve()
        vectors = [part.vectors(unit, has_lead) for part in self._parts]
        products, *totals = problem.totals(curvature.products(vectors), *own)
        forms = curvature.forms(products, 3 + has_lead)
        plain, forward, backward = ((form * unit**2).tolist() for form in forms)
        fenchel = dual_norm_sq = 0.0
        for each, sums in zip(self._active, map(ProxSums._make, totals), strict=True):
            fenchel += max(sums.gap - each.gap_rounding(sums), 0.0)
            dual_norm_sq += sums.dual_norm_sq
        squares = forward[ERROR][ERROR], backward[SHIFTED_ERROR][SHIFTED_ERROR]
        stiff, soft = (max(square, 0.0) / (2 * tau) for square in squares)
        gap, rate = fenchel + stiff + soft + plain[ERROR][SHIFTED_ERROR] / tau, largest_rate(blocks)
        of_lead = (forward[STEP][LEAD], forward[LEAD][LEAD]) if has_lead else (0.0, 0.0)
        lengths = forward[STEP][STEP], *of_lead
        sums = ProxSums._make([gap, *(rate * x for x in lengths), 0.0, dual_norm_sq])
        return sums, _Errors(fenchel, stiff, soft)

    def points(self) -> Primal:
        points = {x: x.value.clone() for b in self._given.blocks for x in b.variables if not x.rate}
        return points | {
            x: point for each in self._splittings for x, point in each.points().items()
        }


@dataclass
class MetricProx:
    """Its fields are what one solve leaves for the next."""

    effort: Effort = field(default_factory=Effort)
    batch: int = 2
    prefers_admm: bool = False  # whether sweeps have ever been too slow
    starved: int = 0  # solves in a row in which they were

    @property
    def is_starved(self) -> bool:
        """Whether the sweeps limit the run, so that they are better spent without a splitting."""
        return self.starved >= _MOST_STARVED

    def solve(self, given: Subproblem, tolerance: float) -> tuple[ProxSums, bool, Primal]:
        """Return the sums, whether they are accurate, and the points."""
        iteration, effort = _Iteration(given, self.prefers_admm), self.effort
        tau, is_admm = given.tau * largest_rate(given.blocks), iteration.is_all_admm
        most, least = _ADMM_BATCHES if is_admm else _BATCHES
        batches = accuracy.Batches(max(self.batch, least), most, least)
        iteration.stiffen(used := replace(effort))
        while True:
            sums, errors = iteration.advance(batches.take(), effort.sweeps)
            allowed = tolerance * sums.step_norm_sq / (2 * tau)
            is_accurate = accuracy.is_accurate(sums, tau, tolerance)
            if is_admm:
                effort.coupling = _rebalanced(used.coupling, ratio(errors.fenchel, errors.rest))
            else:
                _adapt(effort, used, errors, allowed)
            if is_accurate or batches.is_spent():
                break
            if not 1 / 2 < effort.coupling / used.coupling < 2:
                iteration.stiffen(used := replace(effort))  # which costs a few iterations
        is_slow = errors.fenchel > max(_SLOW * errors.rest, _STARVING * allowed)
        is_slow &= effort.sweeps == _MOST_SWEEPS and not (is_accurate or is_admm)
        self.starved = self.starved + 1 if is_slow else 0
        self.batch = batches.next_first()
        if is_slow and not self.prefers_admm:
            self.prefers_admm = True
            return self.solve(given, tolerance)
        return sums, is_accurate, iteration.points()


def _rebalanced(stiffness: float, imbalance: float) -> float:
    stiffness *= min(max(imbalance**0.25, 1 / 4), 4)
    return min(max(stiffness, 1 / _STIFFNESS_RANGE), _STIFFNESS_RANGE)


def _adapt(effort: Effort, used: Effort, errors: _Errors, allowed: float) -> None:
    """An error dies soonest where `B` is `rho`, so `rho` moves towards the errors that last."""
    imbalance = _STIFF_WEIGHT * errors.stiff / errors.soft if errors.soft else 1.0
    effort.stiffness = effort.coupling = _rebalanced(used.stiffness, imbalance)
    if errors.fenchel > (wanted := max(errors.rest, allowed / 4)):
        effort.sweeps = min(effort.sweeps + effort.sweeps // 2, _MOST_SWEEPS)
    elif errors.fenchel < wanted / 4:
        effort.sweeps = max(effort.sweeps - 1, _LEAST_SWEEPS)
