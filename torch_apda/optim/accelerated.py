"""The `AcceleratedAPDA` optimizer. Its iteration is in `steppers/accelerated.py`."""

from typing import Any, ClassVar

from torch_apda.adaptive import Adaptive
from torch_apda.optim.base import CompositeOptimizer, Params, parts
from torch_apda.problem import Group
from torch_apda.step_sizes import given_rate
from torch_apda.steppers.base import Stepper
from torch_apda.steppers.minibatch import Minibatch
from torch_apda.steppers.quasi_newton import QuasiNewton
from torch_apda.utils import checked_count, checked_flag


def _checked_history_size(name: str, size: Any) -> int | None:
    return None if size is None else checked_count(name, size, least=0)


class AcceleratedAPDA(CompositeOptimizer):
    """APDA with momentum and several dual sweeps a gradient; it needs far fewer gradients.

    It measures a metric that fits the loss, and takes quasi-Newton steps in it where they pay.

    Args:
        params, operator, regularizer, penalties, constraint, operator_norm, lr, stochastic, fused:
            As for `APDA`.
        history_size: The most secant pairs for limited-memory BFGS. A positive number forces those
            steps, and 0 forbids them. `None` takes them where they pay, up to 8 million entries.
        preconditioner: A non-negative diagonal that multiplies the gradient, as a tensor or as a
            function of the parameter. A param group may have its own. It leaves the minimiser as
            it is.
        adam, betas, eps: As for `APDA`.

    Example:
        >>> import torch
        >>> import torch_apda as ta
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = ta.AcceleratedAPDA([x], constraint=ta.Box(0, 1), history_size=10)
        >>> ta.solve(optimizer, lambda: (x.sum() - 3) ** 2 + x.diff().square().sum()).converged
        True
    """

    _algorithm = "AcceleratedAPDA"
    _shared_options: ClassVar = {"stochastic": checked_flag, "history_size": _checked_history_size}
    _later_options = "history_size", "preconditioner", *given_rate.OPTIONS

    def __init__(
        self,
        params: Params,
        operator: Any = None,
        regularizer: Any = None,
        *,
        penalties: Any = (),
        constraint: Any = None,
        operator_norm: float | None = None,
        lr: float | None = None,
        stochastic: bool = False,
        fused: bool | None = None,
        history_size: int | None = None,
        preconditioner: Any = None,
        adam: bool = False,
        betas: tuple[float, float] | None = None,
        eps: float | None = None,
    ) -> None:
        defaults = parts(operator, regularizer, penalties, constraint, operator_norm, lr)
        defaults |= {"stochastic": stochastic, "history_size": history_size}
        defaults |= {"adam": adam, "betas": betas, "eps": eps}
        super().__init__(params, defaults | {"preconditioner": preconditioner}, fused)

    @staticmethod
    def _stepper(options: Group) -> Stepper:
        if options["stochastic"] and options["history_size"]:
            raise ValueError(
                "history_size needs gradients that can be compared, which those of two minibatches "
                "cannot. Leave it out, or compute the loss on all the data, with stochastic=False."
            )
        return Minibatch() if options["stochastic"] else Adaptive(QuasiNewton())
