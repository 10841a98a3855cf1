"""The prox of a penalty, to an accuracy that its duality gap certifies."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_apda.backends.base import ProxSums
from torch_apda.functions import L1
from torch_apda.model import Primal
from torch_apda.operators.gradient import SecondDifferences
from torch_apda.penalties import TGV, Penalty
from torch_apda.problem import PARTS, Problem
from torch_apda.prox import splitting
from torch_apda.prox.image_gaps import gap_axes, worst_relative_gap
from torch_apda.prox.inner import NEEDS, Sweeps
from torch_apda.prox.solver import Attempt, Batches, Quantities, gap_rounding, iterate
from torch_apda.prox.splitting import Splitting
from torch_apda.utils import ComparingOnce, sum_dtype

_LEAST_BATCH = 8
_SPLITTING_COST = 16  # of one iteration, in sweeps
_SECOND_ORDER_COST = 4  # with TGV or Hessian, whose sweeps cost more
_SPLITTING_ITERATIONS = 150  # that it typically needs, at any weight
_MAGNIFICATION = 1000  # of rounding, by a stiff splitting, at most
_STALLED = 0.95  # a gap over the last one
_TRIAL_SWEEPS = 100  # after which the gap tells how many more are needed
_ANISOTROPIC_TRIAL_SWEEPS = 5000  # its gap closes suddenly, once the flat regions are found


class Denoised(NamedTuple):
    x: Tensor
    relative_gap: float


class _Sweeps(Sweeps):
    def advance(self, count: int) -> Quantities:
        quantities = super().advance(count)
        self.points = self._blocks[0].updates.proximal_points()
        return quantities


_Solver = _Sweeps | Splitting


class _Turn:
    """One solver's part in a solve, and what the last test found."""

    gap = relative_gap = math.inf
    needs_precision = False

    def __init__(self, tol: float, sweeps: int, cost: int) -> None:
        self.tol, self._sweeps, self._cost = tol, sweeps, cost
        self.batches = Batches(_LEAST_BATCH, -(-sweeps // cost), _LEAST_BATCH, divisor=6)

    def sweeps_left(self) -> int:
        return self._sweeps - self.batches.done * self._cost


class Denoiser:
    """Minimises `|x - data|^2 / 2 + penalty(x)`. Each call carries on from the last one's duals.

    It begins with dual sweeps, and goes over to a splitting where they would take long.
    """

    def __init__(self, data: Tensor, penalty: Penalty) -> None:
        self._penalty = penalty
        if penalty._has_extreme_spacing():
            data = data.to(_widest(data))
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
            self._solver: _Solver = _Sweeps([self._block], 1.0)
            if self._has_field:  # sweeps hold a field back, so their gap is another problem's
                self._solver.advance(_LEAST_BATCH)
                self._solver = Splitting(self._problem, self._solver.points)
            while True:
                turn = _Turn(tol, max_sweeps, self._cost_of(type(self._solver)))
                is_enough = partial(self._ends, turn)
                iterate(self._problem, Attempt(self._solver, turn.batches, is_enough))
                if turn.relative_gap <= tol or turn.batches.is_spent():
                    return Denoised(self._solver.points[self._variable].clone(), turn.relative_gap)
                max_sweeps = turn.sweeps_left()
                self._solver = (
                    self._widened()
                    if turn.needs_precision
                    else Splitting(self._problem, self._solver.points)
                )

    def _cost_of(self, kind: type[_Solver]) -> int:
        """Of one iteration, in sweeps."""
        if kind is _Sweeps:
            return 1
        is_hessian = isinstance(self._problem.terms[0].operator.module, SecondDifferences)
        is_second_order = self._has_field or is_hessian
        return _SECOND_ORDER_COST if is_second_order else _SPLITTING_COST

    def _ends(self, turn: _Turn, sums: ProxSums) -> bool:
        """Whether the answer is there, or another solver should take over."""
        turn.relative_gap = self._relative_gap(sums, turn.tol)
        turn.needs_precision = self._is_lost_in_rounding(sums, sums.gap > _STALLED * turn.gap)
        turn.gap = sums.gap
        if turn.relative_gap <= turn.tol or turn.needs_precision:
            return True
        return isinstance(self._solver, _Sweeps) and self._splitting_pays(
            turn.batches.done, turn.relative_gap / turn.tol, turn.sweeps_left()
        )

    def _relative_gap(self, sums: ProxSums, tol: float) -> float:
        """The costlier scales are measured only once the cheaper ones pass."""
        solver, scale, gap = self._solver, sums.step_norm_sq, max(sums.gap, 0.0)
        if 0 < gap <= tol * scale:
            scale = min(scale, scale / 2 + self._penalty_at(solver.points))
        gap = gap / scale if scale else float(gap != 0)
        if gap > tol or not gap_axes(self._problem):
            return gap
        travels = solver.travels if isinstance(solver, Splitting) else {}
        return worst_relative_gap(self._problem, solver.points, travels)

    def _splitting_pays(self, done: int, excess: float, left: int) -> bool:
        """Sweeps narrow the gap about as the inverse square of their number."""
        needed = min(done * (excess**0.5 - 1), left)
        is_anisotropic = any(
            type(x.regularizer._without_factor()[0]) is L1 for x in self._block.duals
        )
        cost = self._cost_of(Splitting)
        trial = _ANISOTROPIC_TRIAL_SWEEPS if is_anisotropic else _TRIAL_SWEEPS
        is_slow = done >= trial and needed > cost * _SPLITTING_ITERATIONS
        return is_slow and splitting.can_split(self._problem)

    def _penalty_at(self, points: Primal) -> float:
        parts = [x for term in self._block.terms for x in self._block.updates.penalty(term, points)]
        return self._problem.total(parts)[0]

    def _is_lost_in_rounding(self, sums: ProxSums, has_stalled: bool) -> bool:
        """And whether the device has a wider precision."""
        block, is_sweeps = self._block, isinstance(self._solver, _Sweeps)
        noise = 2 * gap_rounding(sums, block.roundoff, block.norm, tau=float(is_sweeps))
        is_lost = sums.gap <= (noise if is_sweeps else has_stalled * _MAGNIFICATION * noise)
        return is_lost and _widest(self._variable.value) != self._variable.value.dtype

    def _widened(self) -> _Solver:
        """The same solver in the widest precision."""
        data, solver = self._variable.value, self._solver
        self._set_up(data.to(wide := _widest(data)), self._problem.state[self._variable.parameter])
        if isinstance(solver, _Sweeps):
            return _Sweeps([self._block], 1.0)
        points = zip(self._block.variables, solver.points.values(), strict=True)
        return Splitting(self._problem, {x: point.to(wide) for x, point in points}, solver.sigmas)


def _widest(x: Tensor) -> torch.dtype:
    return torch.promote_types(x.dtype, sum_dtype(x.device))
