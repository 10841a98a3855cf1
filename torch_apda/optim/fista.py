"""FISTA (Beck and Teboulle, 2009): proximal gradient steps of fixed length, with momentum."""

from typing import Any, ClassVar

from torch_apda._methods.base import Stepper
from torch_apda._methods.fixed import FixedMomentum
from torch_apda._problem import Group
from torch_apda._utils import checked_number
from torch_apda.optim.base import CompositeOptimizer, Params, parts


class FISTA(CompositeOptimizer):
    r"""Proximal gradient steps of a fixed size, with momentum (Beck and Teboulle, 2009).

    .. math:: x_{k+1} = \operatorname{prox}(z_k - \tau \nabla f(z_k), \tau), \quad
        z_{k+1} = x_{k+1} + m_k (x_{k+1} - x_k)

    It is a baseline for comparisons. The parameters hold `z`, where the next gradient is needed. If
    a penalty has an operator, its prox is solved only approximately.

    Args:
        params: The tensors to optimise, named tensors, or param groups. A group may set its own
            `lr`, `operator`, `regularizer`, `penalties`, `constraint` and `operator_norm`.
        operator: A whole penalty, such as `TV(0.1)`. Or else the linear operator that `regularizer`
            acts through, of any kind that `Penalty` takes. It applies to each parameter in turn.
        regularizer: A function such as `L1(0.1)`, which acts on the operator's output. With no
            operator it acts on the parameters themselves.
        penalties: Further terms, each of which is a `Penalty`, `TV`, `TGV` or `Hessian`.
        constraint: A set such as `Box(0, 1)`, or any regularizer. It is applied by its prox, so
            every iterate satisfies it. The start is projected when the optimizer is built.
        operator_norm: A known upper bound on the operator's norm, which saves estimating it.
        tau: The step size. It must be at most 1 over the Lipschitz constant of the gradient.
        lr: A multiplier on the primal step, for schedulers.
        fused: `None` uses the compiled kernels where they apply, `False` never uses them, and
            `True` raises an error if they do not apply.

    Raises:
        ValueError: If an option is out of range, an operator is not linear, or a shape does not
            fit. The parameters are then left as they were.
        TypeError: If an operator, a regularizer or a penalty is of no supported kind.

    Example:
        >>> import torch, torch_apda as ta
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = ta.FISTA([x], regularizer=ta.L1(1.0), tau=1.0)
        >>> _ = ta.solve(optimizer, lambda: 0.5 * (x - torch.tensor([3.0, 0.5])).square().sum())
        >>> x.detach().round(decimals=2).abs()
        tensor([2., 0.])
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
