"""FISTA (Beck and Teboulle, 2009): proximal gradient steps of fixed length, with momentum."""

import math
from dataclasses import dataclass
from typing import Any

from torch_apda.optim.base import CompositeOptimizer, Params, parts
from torch_apda.problem.assembly import Group, Needs
from torch_apda.prox.inner import NEEDS, ProxRequest, solve_prox
from torch_apda.steppers.base import Step, Stepper
from torch_apda.utils.numbers import checked_number

_TOLERANCE, _MOST_SWEEPS = 0.01, 500


@dataclass
class FixedMomentum(Stepper):
    t: float = 1.0

    def advance(self, step: Step) -> None:
        problem, blocks, progress = step.problem, step.blocks, step.progress
        if progress.age == 0:
            self.t = 1.0
            for block in blocks:
                block.drop_momentum()
        progress.tau = step.options["tau"]
        progress.sigma = 1 / (progress.tau * (problem.norm or 1) ** 2) if problem.terms else 0.0
        solve_prox(problem, blocks, ProxRequest(progress.tau, _TOLERANCE, _MOST_SWEEPS))
        last, self.t = self.t, (1 + math.sqrt(1 + 4 * self.t**2)) / 2
        for block in blocks:
            block.updates.extrapolate((last - 1) / self.t)


class FISTA(CompositeOptimizer):
    """The paper's fixed-step accelerated baseline, for `tau <= 1 / L`.

    The parameters hold the extrapolated point, where the next gradient is needed. With the identity
    operator the prox is exact; with others, dual sweeps approximate it. The other arguments are
    those of `APDA`.
    """

    _algorithm = "FISTA"
    _shared_options = ("tau",)

    def __init__(
        self,
        params: Params,
        operator: Any = None,
        regularizer: Any = None,
        *,
        tau: float,
        penalties: Any = (),
        constraint: Any = None,
        operator_norm: float | None = None,
        lr: float = 1.0,
        fused: bool | None = None,
    ) -> None:
        defaults = parts(operator, regularizer, penalties, constraint, operator_norm, lr)
        defaults["tau"] = checked_number("tau", tau)
        super().__init__(params, defaults, fused)

    @staticmethod
    def _plan(options: Group) -> tuple[Needs, Stepper]:
        return NEEDS, FixedMomentum()
