"""The prox of a penalty, to an accuracy that its duality gap certifies."""

import math
import sys
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_apda.backends.base import ProxSums
from torch_apda.functions import L1
from torch_apda.model import Primal
from torch_apda.penalties import TGV, Penalty
from torch_apda.problem import PARTS, Problem
from torch_apda.prox import splitting
from torch_apda.prox.accuracy import Batches, gap_rounding
from torch_apda.prox.field_splitting import FieldSplitting
from torch_apda.prox.image_gaps import gap_axes, worst_relative_gap
from torch_apda.prox.inner import NEEDS
from torch_apda.utils import ComparingOnce, sum_dtype

_LEAST_BATCH = 8
_SPLITTING_COST = 16  # of one iteration, in sweeps
_SPLITTING_ITERATIONS = 150  # that it typically needs, at any weight
_MAGNIFICATION = 1000  # of rounding, by a stiff splitting, at most
_TRIAL_SWEEPS = 100  # after which the gap tells how many more are needed
_ANISOTROPIC_TRIAL_SWEEPS = 5000  # its gap closes suddenly, once the flat regions are found


class Denoised(NamedTuple):
    x: Tensor
    relative_gap: float


class _Sweeps:
    cost = 1

    def __init__(self, problem: Problem) -> None:
        self._problem, self.done = problem, 0
        self.points: Primal = {}

    def advance(self, count: int) -> ProxSums:
        (block,) = self._problem.blocks
        sums = block.sweep(1.0, range(self.done, self.done + count))
        self.points, self.done = block.updates.proximal_points(), self.done + count
        return ProxSums(*self._problem.total([sums]))


class _Splits:
    cost = _SPLITTING_COST

    def __init__(self, problem: Problem, points: Primal, sigmas: list[float]) -> None:
        (self._variable,), (self._term,) = problem.variables, problem.terms
        self._problem, self._bases = problem, splitting.bases_of(*problem.blocks)
        self.points, self.sigmas = points, sigmas
        self._begin()

    def _begin(self) -> None:
        basis, data = self._bases.pop(0), self._variable.value
        lead = data - self.points[self._variable]
        self._splitting = splitting.Splitting(self._problem, basis, lead)
        self._shortest_side = min(data.shape[axis] for axis in basis.axes)

    def advance(self, count: int) -> ProxSums:
        # Fourier's basis is cheaper, but holds opposite borders together as far as a solve reaches.
        reach = math.sqrt(self.sigmas[0]) * self._term.norm
        if self._bases and reach > self._shortest_side / 3:
            self._begin()
        x, sums, imbalance = self._splitting.advance(count, *self.sigmas)
        self.points = {self._variable: x}
        self.sigmas = [splitting.rebalanced(self.sigmas[0], imbalance, self._term.norm)]
        return sums


class _FieldSplits(FieldSplitting):
    cost = _SPLITTING_COST // 4  # a sweep over a field costs more too


_Solver = _Sweeps | _Splits | _FieldSplits


def _batches() -> Batches:
    return Batches(_LEAST_BATCH, sys.maxsize, _LEAST_BATCH, divisor=6)


class Denoiser:
    """Minimises `|x - data|^2 / 2 + penalty(x)`. Each call carries on from the last one's duals.

    It begins with dual sweeps, and goes over to a splitting where they would take long.
    """

    def __init__(self, data: Tensor, penalty: Penalty) -> None:
        self._penalty = penalty
        if penalty._has_extreme_spacing():
            data = data.to(torch.promote_types(data.dtype, sum_dtype(data.device)))
        self._set_up(data, {})

    def _set_up(self, data: Tensor, state: dict[str, Any]) -> None:
        with torch.inference_mode(False):
            x = (data.clone() if data.is_inference() else data.detach()).requires_grad_()
        group = dict.fromkeys(PARTS) | {"params": [x], "penalties": [self._penalty], "lr": 1.0}
        self._problem = Problem([group], {x: state}, NEEDS)
        (self._block,) = self._problem.blocks
        self._variable, self._has_field = self._block.variables[0], len(self._block.variables) > 1
        for variable in self._block.variables:
            variable.rate, variable.gradient = 1.0, variable.previous_gradient

    @staticmethod
    def has_gap(penalty: Penalty) -> bool:
        """Not with sets or user code; nor with TGV's weight maps, where its field may go far."""
        parts = [part for summand in penalty._summands for part in summand.regularizers]
        is_even_tgv = type(penalty) is TGV and not any(part._tensors() for part in parts)
        is_known = len(penalty._summands) == 1 or is_even_tgv
        return is_known and not any(
            p._is_set() or p._has_domain() or p._is_foreign() for p in parts
        )

    def solve(self, tol: float, max_sweeps: int) -> Denoised:
        """Stop once the gap is at most `tol` of each image's objective and `|x - data|^2`."""
        with self._problem.exact_arithmetic(), ComparingOnce():
            solver: _Solver = _Sweeps(self._problem)
            if self._has_field:  # sweeps hold a field back, so their gap is another problem's
                solver.advance(_LEAST_BATCH)
                solver = self._splitting(solver.points)
            left, batches, last_gap = max_sweeps, _batches(), math.inf
            is_batch = bool(gap_axes(self._problem))
            while True:
                batch = min(batches.take(), -(-left // solver.cost))
                fields = self._block.variables[1:] if is_batch else []
                earlier = {field: solver.points[field].clone() for field in fields}
                sums, x = solver.advance(batch), solver.points[self._variable]
                left, scale = left - batch * solver.cost, sums.step_norm_sq
                if 0 < sums.gap <= tol * scale:
                    scale = min(scale, scale / 2 + self._penalty_at(solver.points))
                gap = max(sums.gap, 0.0)
                gap = gap / scale if scale else float(gap != 0)
                if gap <= tol and is_batch:
                    gap = worst_relative_gap(self._problem, solver.points, earlier)
                if gap <= tol or left <= 0:
                    return Denoised(x.clone(), gap)
                has_stalled, last_gap = sums.gap > 0.95 * last_gap, sums.gap
                if self._is_lost_in_rounding(sums, solver, has_stalled):
                    solver = self._widened(solver)
                if isinstance(solver, _Sweeps) and self._splitting_pays(
                    solver.done, gap / tol, left
                ):
                    solver, batches = self._splitting(solver.points), _batches()

    def _splitting(self, points: Primal, sigmas: list[float] | None = None) -> _Solver:
        problem = self._problem
        sigmas = sigmas or [
            splitting.natural_sigma(problem, x, points) or 1.0 for x in problem.terms
        ]
        return (_FieldSplits if self._has_field else _Splits)(problem, points, sigmas)

    def _splitting_pays(self, done: int, excess: float, left: int) -> bool:
        """Sweeps narrow the gap about as the inverse square of their number."""
        needed = min(done * (excess**0.5 - 1), left)
        is_anisotropic = any(
            type(x.regularizer._without_factor()[0]) is L1 for x in self._block.duals
        )
        trial = _ANISOTROPIC_TRIAL_SWEEPS if is_anisotropic else _TRIAL_SWEEPS
        is_slow = done >= trial and needed > _SPLITTING_COST * _SPLITTING_ITERATIONS
        return is_slow and splitting.can_split(self._problem)

    def _penalty_at(self, points: Primal) -> float:
        parts = [x for term in self._block.terms for x in self._block.updates.penalty(term, points)]
        return self._problem.total(parts)[0]

    def _is_lost_in_rounding(self, sums: ProxSums, solver: _Solver, has_stalled: bool) -> bool:
        block, is_sweeps = self._block, isinstance(solver, _Sweeps)
        noise = 2 * gap_rounding(sums, block.roundoff, block.norm, tau=float(is_sweeps))
        return sums.gap <= (noise if is_sweeps else has_stalled * _MAGNIFICATION * noise)

    def _widened(self, solver: _Solver) -> _Solver:
        """The same solver in the device's widest precision."""
        data = self._variable.value
        wide = torch.promote_types(data.dtype, sum_dtype(data.device))
        if wide == data.dtype:
            return solver
        self._set_up(data.to(wide), self._problem.state[self._variable.parameter])
        if isinstance(solver, _Sweeps):
            return _Sweeps(self._problem)
        points = zip(self._block.variables, solver.points.values(), strict=True)
        return self._splitting({x: point.to(wide) for x, point in points}, solver.sigmas)
