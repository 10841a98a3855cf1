"""The default metric: a step size for each entry, or one for all until probes find a need.

Its tensors are the variables' `metric`, which the back ends apply and `scaling.py` sets.
Its prox is solved by warm-started sweeps on the duals.
"""

import math
from dataclasses import dataclass

from torch_apda.metrics.base import Measured, Metric, ProxResult, Request
from torch_apda.problem import largest_rate
from torch_apda.prox.inner import solve_prox
from torch_apda.run import Step

_MOST_SWEEPS, _LEAST_SWEEPS = 200, 16
_FEW_SWEEPS = 8  # where each calls a costly prox, and the gradient is known to be cheap
_COSTLY_SWEEPS = 32  # where each calls an operator that is no stencil


@dataclass
class DiagonalMetric(Metric):
    repeats: int = 0  # sweeps allowed so far on a prox that does not change

    def measure(self, step: Step, bound: float) -> Measured:
        return Measured(step.secant.step_norm_sq, step.progress.smoothness)

    def prox(self, step: Step, request: Request) -> ProxResult:
        most, is_repeat = _most_sweeps(step), request.is_same_tau and _is_same_point(step)
        if is_repeat:  # it gets few sweeps at a time, but unbroken
            most = min(max(self.repeats // 2, _LEAST_SWEEPS), most)
        self.repeats = self.repeats + most if is_repeat else 0
        found = solve_prox(
            step.problem, step.blocks, request.tau, request.tolerance, most, resume=is_repeat
        )
        return ProxResult(*found, is_repeat=is_repeat)


def _most_sweeps(step: Step) -> int:
    if step.gradient_work < math.inf and any(block.has_costly_prox for block in step.blocks):
        return _FEW_SWEEPS
    return _MOST_SWEEPS if all(block.has_cheap_sweeps for block in step.blocks) else _COSTLY_SWEEPS


def _is_same_point(step: Step) -> bool:
    """Whether `x - tau grad f` is as it was, as in denoising."""
    secant, tau = step.secant, step.progress.tau * largest_rate(step.blocks)
    step_sq, change_sq, product, *_ = secant
    return step_sq - 2 * tau * product + tau * tau * change_sq <= 0.01 * step_sq
