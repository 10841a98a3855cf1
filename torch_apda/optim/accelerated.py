"""The `AcceleratedAPDA` optimizer. Its iteration is in `steppers/accelerated.py`."""

from typing import Any, ClassVar

from torch_apda.adaptive import Adaptive
from torch_apda.optim.base import CompositeOptimizer, Params, parts
from torch_apda.problem import Group
from torch_apda.steppers.accelerated import Accelerated
from torch_apda.steppers.base import Stepper
from torch_apda.steppers.minibatch import Minibatch
from torch_apda.utils import checked_flag


class AcceleratedAPDA(CompositeOptimizer):
    """APDA with momentum and several dual sweeps a gradient; it needs far fewer gradients.

    The arguments are those of `APDA`.
    """

    _algorithm = "AcceleratedAPDA"
    _shared_options: ClassVar = {"stochastic": checked_flag}

    def __init__(
        self,
        params: Params,
        operator: Any = None,
        regularizer: Any = None,
        *,
        penalties: Any = (),
        constraint: Any = None,
        operator_norm: float | None = None,
        lr: float = 1.0,
        stochastic: bool = False,
        fused: bool | None = None,
    ) -> None:
        defaults = parts(operator, regularizer, penalties, constraint, operator_norm, lr)
        super().__init__(params, defaults | {"stochastic": stochastic}, fused)

    @staticmethod
    def _stepper(options: Group) -> Stepper:
        return Minibatch() if options["stochastic"] else Adaptive(Accelerated())
