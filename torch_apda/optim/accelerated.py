"""The `AcceleratedAPDA` optimizer. Its iteration is in `_methods/quasi_newton.py`."""

from typing import Any, ClassVar, Literal

from torch_apda._methods.adam import options as adam_options
from torch_apda._methods.adam.minibatch import Minibatch
from torch_apda._methods.adaptive import Adaptive
from torch_apda._methods.base import Stepper
from torch_apda._methods.quasi_newton import QuasiNewton
from torch_apda._problem import Group
from torch_apda._utils import checked_count, checked_flag
from torch_apda.optim.base import CompositeOptimizer, Params, parts


def _checked_history_size(name: str, size: Any) -> int | None:
    return None if size is None else checked_count(name, size, least=0)


def _checked_gradient_cost(name: str, cost: Any) -> str | None:
    if cost is not None and not (isinstance(cost, str) and cost in ("low", "high")):
        raise ValueError(f"{name} must be 'low', 'high' or None, got {cost!r}.")
    return cost


class AcceleratedAPDA(CompositeOptimizer):
    r"""The optimizer to use by default. It finds its own step sizes, and needs few gradients.

    .. math:: \min_x \; f(x) + h(x) + \sum_i g_i(A_i x)

    You compute the loss `f`, and call its `backward()`. The optimizer holds the constraint `h` and
    the penalties, so leave those out of the loss. It extends `APDA` with momentum, with a metric
    that it measures, and with quasi-Newton steps where they pay.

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
        lr: A multiplier on the step that the optimizer finds, for schedulers. Leave it at 1; above
            that the guarantees are lost. With `adam=True` it is Adam's rate, 0.001 by default.
        stochastic: Pass `True` for minibatches, dropout or any other random loss.
        fused: `None` uses the compiled kernels where they apply, `False` never uses them, and
            `True` raises an error if they do not apply.
        adam: Take the steps of `torch.optim.Adam`, and apply the penalties and the constraint by
            their prox. It implies `stochastic=True`. A group may set it, and its options.
        betas: Adam's two averaging factors, `(0.9, 0.999)` by default. It needs `adam=True`, and so
            do the next five.
        eps: The term that Adam adds to its denominator, 1e-8 by default.
        weight_decay: Adam's factor on the parameter, which it adds to the gradient. It is 0 by
            default.
        decoupled_weight_decay: Shrink the parameter by `lr * weight_decay` instead, as AdamW does.
        amsgrad: Divide by the largest second moment so far.
        maximize: Maximise the loss. The penalties are still minimised.
        history_size: The most past steps that L-BFGS remembers. `None` keeps four on a large
            image, and more on a small problem. A positive number forces its steps, which need
            full batches, and unsharded parameters on one device. With 0 they are left out, except
            that an image's spectral metric always uses the last step.
        gradient_cost: `"high"` saves gradients, and `"low"` saves the optimizer's own work. By
            default `solve` counts the work in the loss's autograd graph. In your own loop, under
            `tol=0` and after a tenth of `max_steps`, the default is `"high"`, which makes the most
            of each step.
        preconditioner: A non-negative diagonal that multiplies the gradient, as a tensor or as a
            function of the parameter. A group may have its own. It changes the path, and not the
            minimiser, and its scale does not matter.

    Raises:
        ValueError: If an option is out of range, an operator is not linear, or a shape does not
            fit. The parameters are then left as they were.
        TypeError: If an operator, a regularizer or a penalty is of no supported kind.

    Example:
        >>> import torch, torch_apda as ta
        >>> data = torch.tensor([0.0, 0.1, 1.0, 0.9])
        >>> x = torch.nn.Parameter(data.clone())
        >>> optimizer = ta.AcceleratedAPDA([x], ta.TV(0.2, ndim=1))
        >>> for _ in range(30):
        ...     optimizer.zero_grad()
        ...     (0.5 * (x - data).square().sum()).backward()
        ...     optimizer.step()
        >>> optimizer.eval()
        >>> x.detach().round(decimals=2)
        tensor([0.1500, 0.1500, 0.8500, 0.8500])
    """

    _algorithm = "AcceleratedAPDA"
    _shared_options: ClassVar = {
        "stochastic": checked_flag,
        "history_size": _checked_history_size,
        "gradient_cost": _checked_gradient_cost,
    }
    _later_options = "history_size", "gradient_cost", "preconditioner", *adam_options.OPTIONS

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
        gradient_cost: Literal["low", "high"] | None = None,
        weight_decay: float | None = None,
        decoupled_weight_decay: bool | None = None,
        amsgrad: bool | None = None,
        maximize: bool | None = None,
    ) -> None:
        defaults = parts(operator, regularizer, penalties, constraint, operator_norm, lr)
        defaults |= {"stochastic": stochastic, "history_size": history_size}
        defaults |= adam_options.named(
            adam, betas, eps, weight_decay, decoupled_weight_decay, amsgrad, maximize
        )
        defaults |= {"gradient_cost": gradient_cost}
        super().__init__(params, defaults | {"preconditioner": preconditioner}, fused)

    @staticmethod
    def _stepper(options: Group) -> Stepper:
        if options["stochastic"] and options["history_size"]:
            raise ValueError(
                "history_size needs gradients that can be compared, which those of two minibatches "
                "cannot. Leave it out, or compute the loss on all the data, with stochastic=False."
            )
        return Minibatch() if options["stochastic"] else Adaptive(QuasiNewton())
