"""The prox of a penalty, to an accuracy that its duality gap certifies."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_apda.backends.base import ProxSums
from torch_apda.penalties import Penalty
from torch_apda.problem.assembly import PARTS
from torch_apda.problem.problem import Problem
from torch_apda.prox import accuracy
from torch_apda.prox.inner import NEEDS
from torch_apda.utils.numbers import sum_dtype

_FIRST_SWEEPS = 8


class Denoised(NamedTuple):
    x: Tensor
    relative_gap: float


class Denoiser:
    """Minimises `|x - data|^2 / 2 + penalty(x)` by dual sweeps, which each call carries on."""

    def __init__(self, data: Tensor, penalty: Penalty) -> None:
        self._penalty = penalty
        self._set_up(data, {})

    def _set_up(self, data: Tensor, state: dict[str, Any]) -> None:
        with torch.inference_mode(False):
            x = (data.clone() if data.is_inference() else data.detach()).requires_grad_()
        group = dict.fromkeys(PARTS) | {"params": [x], "penalties": [self._penalty], "lr": 1.0}
        self._problem = Problem([group], {x: state}, NEEDS)
        (self._block,) = self._problem.blocks
        self._variable = self._block.variables[0]
        self._variable.rate, self._variable.gradient = 1.0, self._variable.previous_gradient

    @staticmethod
    def has_gap(penalty: Penalty) -> bool:
        """Not with a field, whose dual is nearly always infinite, nor with sets or user code."""
        parts = penalty._summands[0].regularizers
        return len(penalty._summands) == 1 and not any(
            p._is_set() or p._is_foreign() for p in parts
        )

    def solve(self, tol: float, max_sweeps: int) -> Denoised:
        """Stop once the gap is at most `tol` of both the objective and `|x - data|^2`."""
        done, batch, age = 0, _FIRST_SWEEPS, 0
        with self._problem.exact_arithmetic():
            while True:
                batch = min(batch, max_sweeps - done)
                ages = range(age, age + batch)
                sums = ProxSums(*self._problem.total([self._block.sweep(1.0, ages)]))
                done, age = done + batch, age + batch
                x, scale = self._block.updates.proximal_points()[self._variable], sums.moved
                if 0 < sums.gap <= tol * scale:
                    scale = min(scale, scale / 2 + self._penalty_at(x))
                if sums.gap <= tol * scale or done == max_sweeps:
                    gap = max(sums.gap, 0.0)
                    return Denoised(x.clone(), gap / scale if scale else float(gap > 0))
                batch = max(done // 6, _FIRST_SWEEPS)
                if self._is_lost_in_rounding(sums) and self._widen():
                    age = 0

    def _penalty_at(self, x: Tensor) -> float:
        (term,) = self._block.terms
        return self._problem.total(self._block.updates.penalty(term, {self._variable: x}))[0]

    def _is_lost_in_rounding(self, sums: ProxSums) -> bool:
        return accuracy.is_accurate(
            sums, (1.0, self._block.dual_step(1.0), 0.0, 8 * self._block.roundoff)
        )

    def _widen(self) -> bool:
        data = self._variable.value
        wide = torch.promote_types(data.dtype, sum_dtype(data.device))
        if wide != data.dtype:
            self._set_up(data.to(wide), self._problem.state[self._variable.parameter])
        return wide != data.dtype
