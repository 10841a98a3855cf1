"""The Condat-Vu algorithm: APDA's iteration with fixed steps."""

from typing import Any, ClassVar

from torch_apda.optim.base import CompositeOptimizer, Params, parts
from torch_apda.problem import Group
from torch_apda.steppers.base import Stepper
from torch_apda.steppers.condat_vu import FixedPrimalDual
from torch_apda.utils import checked_number


class CondatVu(CompositeOptimizer):
    """The paper's fixed-step primal-dual baseline.

    It converges if `(1 / tau - L) / sigma >= operator_norm ** 2`, where `L` is the gradient's
    Lipschitz constant; that is for the caller to ensure. The other arguments are those of `APDA`.
    """

    _algorithm = "CondatVu"
    _shared_options: ClassVar = {"tau": checked_number, "sigma": checked_number}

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
        super().__init__(params, defaults | {"tau": tau, "sigma": sigma}, fused)

    @staticmethod
    def _stepper(options: Group) -> Stepper:
        return FixedPrimalDual()
