"""FISTA (Beck and Teboulle, 2009): proximal gradient steps of fixed length, with momentum."""

from typing import Any, ClassVar

from torch_apda.optim.base import CompositeOptimizer, Params, parts
from torch_apda.problem import Group
from torch_apda.steppers.base import Stepper
from torch_apda.steppers.fista import FixedMomentum
from torch_apda.utils import checked_number


class FISTA(CompositeOptimizer):
    """The paper's fixed-step accelerated baseline, for `tau <= 1 / L`.

    The parameters hold the extrapolated point, where the next gradient is needed. With the identity
    operator the prox is exact; with others, dual sweeps approximate it. The other arguments are
    those of `APDA`.
    """

    _algorithm = "FISTA"
    _shared_options: ClassVar = {"tau": checked_number}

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
        super().__init__(params, defaults | {"tau": tau}, fused)

    @staticmethod
    def _stepper(options: Group) -> Stepper:
        return FixedMomentum()
