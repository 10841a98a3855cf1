"""The Condat-Vu algorithm: APDA's iteration with fixed steps."""

from typing import Any

from torch_apda._numbers import checked_number
from torch_apda.optim.base import CompositeOptimizer, Params, parts
from torch_apda.optim.progress import Progress
from torch_apda.problem.assembly import Needs
from torch_apda.problem.block import Block
from torch_apda.problem.problem import Problem
from torch_apda.stepsize import Secant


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
        super().__init__(params, defaults, Progress(), Needs(fused=fused))

    def _advance(self, problem: Problem, blocks: list[Block], secant: Secant) -> None:
        progress, options = self._progress, self.param_groups[0]
        progress.tau, progress.sigma = options["tau"], options["sigma"]
        progress.smoothness = progress.estimate(problem, secant)
        for block in blocks:
            block.primal_dual(progress.tau, progress.sigma, 1.0 if progress.age else 0.0)
