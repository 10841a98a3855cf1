"""The prox of a penalty, to an accuracy that its duality gap certifies."""

import math
from functools import partial

import torch
from torch import Tensor

from torch_apda._denoise.splitting import Splitting, can_split
from torch_apda._kernels.base import ProxSums
from torch_apda._problem import PARTS, Problem, batch_axes, penalty_sums
from torch_apda._prox.solver import NEEDS, Attempt, Sweeps, gap_rounding, iterate
from torch_apda._utils import (
    Axes,
    ComparingOnce,
    Named,
    at_widest,
    squared_modulus,
    sum_dtype,
)
from torch_apda._variables import Primal
from torch_apda._variables.shards import Quantities
from torch_apda.functions import L1, L21, Huber
from torch_apda.operators.gradient import SecondDifferences
from torch_apda.penalties import TGV, Penalty

_LEAST_BATCH = 8
_SPLITTING_COST = 16  # of one iteration, in sweeps
_SECOND_ORDER_COST = 4  # with TGV or Hessian, whose sweeps cost more
_SPLITTING_ITERATIONS = 150  # that it typically needs, at any weight
_MAGNIFICATION = 1000  # of rounding, by a stiff splitting, at most
_STALLED = 0.95  # a gap over the last one
_TRIAL_SWEEPS = 100  # after which the gap tells how many more are needed
_ANISOTROPIC_TRIAL_SWEEPS = 5000  # its gap closes suddenly, once the flat regions are found


class _Sweeps(Sweeps):
    def advance(self, count: int) -> Quantities:
        quantities = super().advance(count)
        self.points = self._blocks[0].updates.proximal_points()
        return quantities


_Solver = _Sweeps | Splitting


class Denoiser:
    """Minimises `|x - data|^2 / 2 + penalty(x)`. Each call carries on from the last one's duals.

    It begins with dual sweeps, and goes over to a splitting where they would take long.
    """

    def __init__(self, data: Tensor, penalty: Penalty) -> None:
        self._penalty = penalty
        self._set_up(at_widest(data) if penalty._has_extreme_spacing() else data, {})
        is_second_order = self._has_field or isinstance(
            penalty._summands[0].operator, SecondDifferences
        )
        self._splitting_cost = _SECOND_ORDER_COST if is_second_order else _SPLITTING_COST

    def _set_up(self, data: Tensor, state: Named) -> None:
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
        return is_known and not any(p._is_set or p._has_domain() or p._is_foreign() for p in parts)

    def solve(self, tol: float, max_sweeps: int) -> Tensor:
        """Stop once each image's gap is at most `tol` of its objective and of `|x - data|^2`."""
        with self._problem.exact_arithmetic(), ComparingOnce():
            self._solver: _Solver = _Sweeps([self._block], 1.0)
            if self._has_field:  # sweeps hold a field back, so their gap is another problem's
                self._solver.advance(_LEAST_BATCH)
                self._solver = Splitting(self._problem, self._solver.points)
            while True:
                cost = 1 if isinstance(self._solver, _Sweeps) else self._splitting_cost
                self._gap, most = math.inf, -(-max_sweeps // cost)
                self._turn = Attempt(
                    self._solver,
                    partial(self._ends, tol),
                    _LEAST_BATCH,
                    most,
                    _LEAST_BATCH,
                    divisor=6,
                )
                iterate(self._problem, self._turn)
                if self.relative_gap <= tol or self._turn.done >= most:
                    return self._solver.points[self._variable].clone()
                max_sweeps -= self._turn.done * cost
                self._solver = (
                    self._widened()
                    if self._needs_precision
                    else Splitting(self._problem, self._solver.points)
                )

    def _ends(self, tol: float, sums: ProxSums) -> bool:
        """Whether the answer is there, or another solver should take over."""
        self.relative_gap = self._relative_gap(sums, tol)
        self._needs_precision = self._is_lost_in_rounding(sums, sums.gap > _STALLED * self._gap)
        self._gap = sums.gap
        if self.relative_gap <= tol or self._needs_precision:
            return True
        return isinstance(self._solver, _Sweeps) and self._splitting_pays(self.relative_gap / tol)

    def _relative_gap(self, sums: ProxSums, tol: float) -> float:
        """The costlier scales are measured only once the cheaper ones pass."""
        solver, scale, gap = self._solver, sums.step_norm_sq, max(sums.gap, 0.0)
        if 0 < gap <= tol * scale:
            parts = penalty_sums(self._problem, [self._block], solver.points.__getitem__)
            scale = min(scale, scale / 2 + self._problem.total(parts)[0])
        gap = gap / scale if scale else float(gap != 0)
        if gap > tol or not gap_axes(self._problem):
            return gap
        travels = solver.travels if isinstance(solver, Splitting) else {}
        return worst_relative_gap(self._problem, solver.points, travels)

    def _splitting_pays(self, excess: float) -> bool:
        """Sweeps narrow the gap about as the inverse square of their number."""
        done = self._turn.done
        needed = min(done * (math.sqrt(excess) - 1), self._turn.most - done)
        is_anisotropic = any(
            type(x.regularizer._without_factor()[0]) is L1 for x in self._block.duals
        )
        trial = _ANISOTROPIC_TRIAL_SWEEPS if is_anisotropic else _TRIAL_SWEEPS
        is_slow = done >= trial and needed > self._splitting_cost * _SPLITTING_ITERATIONS
        return is_slow and can_split(self._problem)

    def _is_lost_in_rounding(self, sums: ProxSums, has_stalled: bool) -> bool:
        """And whether the device has a wider precision."""
        block, is_sweeps = self._block, isinstance(self._solver, _Sweeps)
        noise = 2 * gap_rounding(sums, block.roundoff, block.norm, tau=float(is_sweeps))
        is_lost = (
            sums.gap <= noise if is_sweeps else has_stalled and sums.gap <= _MAGNIFICATION * noise
        )
        return is_lost and self._problem.narrowest is not sum_dtype(self._problem.device)

    def _widened(self) -> _Solver:
        """The same solver in the widest precision."""
        data, solver = self._variable.value, self._solver
        self._set_up(at_widest(data), self._problem.state[self._variable.parameter])
        if isinstance(solver, _Sweeps):
            return _Sweeps([self._block], 1.0)
        points = zip(self._block.variables, solver.points.values(), strict=True)
        return Splitting(self._problem, {x: at_widest(point) for x, point in points}, solver.sigmas)


def gap_axes(problem: Problem) -> Axes:
    """The batch's axes, if the penalty's gap can be told apart along them."""
    kinds = {type(dual.regularizer._without_factor()[0]) for dual in problem.duals}
    axes = batch_axes(problem, problem.variables[0], problem.terms)
    return axes if kinds <= {L1, L21, Huber} else ()


def worst_relative_gap(problem: Problem, points: Primal, travels: Primal) -> float:
    """The largest gap, over the lesser of that image's objective and its `|x - data|^2`.

    The kernels sum the gap over a batch, where a bright image would hide a faint one's.
    For a field, its last move, in `travels`, stands in for the distance left to go.
    """
    (block,), (image, *fields), axes = problem.blocks, problem.variables, gap_axes(problem)

    def by_image(x: Tensor) -> Tensor:
        others = [axis for axis in range(-x.ndim, 0) if axis not in axes]
        return x.sum(others, dtype=sum_dtype(x.device))

    step = points[image] - image.value
    directions = block.updates.plus_adjoints({image: step}, block.ys())
    moved, gap = by_image(squared_modulus(step)), by_image(squared_modulus(directions[image])) / 2
    for field in fields:
        pull, travel = directions[field], travels[field]
        gap += by_image(squared_modulus(pull)).sqrt() * by_image(squared_modulus(travel)).sqrt()
    objective = moved / 2
    for term in problem.terms:
        for dual, differences in zip(term.duals, term.forward(points), strict=True):
            lengths, factor = dual.regularizer._without_factor()
            assert isinstance(lengths, L1 | L21)
            penalty = factor * by_image(lengths._group_values(differences))
            objective += penalty
            gap += penalty - by_image((dual.value.conj() * differences).real)
            if (conjugate := lengths._conjugate_values(dual.value / factor)) is not None:
                gap += factor * by_image(conjugate)
    scale = torch.minimum(moved, objective)
    return float(torch.where(gap > 0, torch.where(scale > 0, gap / scale, 1.0), 0.0).max())
