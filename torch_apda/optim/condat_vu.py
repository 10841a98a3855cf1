"""The Condat-Vu algorithm: APDA's iteration with fixed steps."""

from dataclasses import dataclass
from typing import Any

from torch_apda.optim.base import CompositeOptimizer, Params, parts
from torch_apda.problem.assembly import Group, Needs
from torch_apda.steppers.base import Step, Stepper
from torch_apda.utils.numbers import checked_number


@dataclass
class FixedPrimalDual(Stepper):
    def advance(self, step: Step) -> None:
        progress = step.progress
        progress.tau, progress.sigma = step.options["tau"], step.options["sigma"]
        for block in step.blocks:
            block.updates.primal_dual(progress.tau, progress.sigma, 1.0 if progress.age else 0.0)


class CondatVu(CompositeOptimizer):
    """The paper's fixed-step primal-dual baseline.

    It converges if `(1 / tau - L) / sigma >= operator_norm ** 2`, where `L` is the gradient's
    Lipschitz constant; that is for the caller to ensure. The other arguments are those of `APDA`.
    """

    _algorithm = "CondatVu"
    _shared_options = ("tau", "sigma")

    def __init__(
        self,
        params: Params,
        operator: Any = None,
        regularizer: Any = None,
        *,
        tau: float,
        sigma: float,
        penalties: Any = (),
        constraint: Any = None,
        operator_norm: float | None = None,
        lr: float = 1.0,
        fused: bool | None = None,
    ) -> None:
        defaults = parts(operator, regularizer, penalties, constraint, operator_norm, lr)
        defaults |= {"tau": checked_number("tau", tau), "sigma": checked_number("sigma", sigma)}
        super().__init__(params, defaults, fused)

    @staticmethod
    def _plan(options: Group) -> tuple[Needs, Stepper]:
        return Needs(shrinkage=False), FixedPrimalDual()
