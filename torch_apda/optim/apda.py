"""The `APDA` optimizer. Algorithm 1 itself is in `_methods/primal_dual.py`."""

from typing import Any, ClassVar

from torch import Tensor

from torch_apda._methods import rules
from torch_apda._methods.adam import options as adam_options
from torch_apda._methods.adam.minibatch import Minibatch
from torch_apda._methods.adaptive import Adaptive
from torch_apda._methods.base import Stepper
from torch_apda._methods.primal_dual import AVERAGE, PrimalDual, Unassisted
from torch_apda._problem import Group
from torch_apda._utils import checked_flag, checked_number
from torch_apda.optim.base import CompositeOptimizer, Params, parts


def _checked_beta(name: str, beta: Any) -> float | str:
    if isinstance(beta, str) and beta != "auto":
        raise ValueError(f"beta must be 'auto' or a positive number, got {beta!r}.")
    return beta if isinstance(beta, str) else checked_number(name, beta)


def _checked_rule(name: str, rule: Any) -> str | None:
    if rule not in rules.RULES:
        raise ValueError(f"{name} must be one of {rules.RULES}, got {rule!r}.")
    return rule


def _checked_c(name: str, c: Any) -> float:
    if checked_number(name, c) >= 1:
        raise ValueError(f"c must lie strictly between 0 and 1, got {c}.")
    return float(c)


class APDA(CompositeOptimizer):
    r"""The adaptive primal-dual algorithm of Vladarean, Malitsky and Cevher (2021).

    .. math:: \min_x \; f(x) + h(x) + \sum_i g_i(A_i x)

    You compute the loss `f`, and the optimizer holds the constraint `h` and the penalties. It takes
    its step sizes from the last two gradients. Its steps are cheap and of equal cost, and come with
    the paper's proofs, but `AcceleratedAPDA` usually needs far fewer of them.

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
        beta: The ratio of the dual step to the primal step, or `"auto"` to adapt it.
        rule: `"paper"` takes the paper's Algorithm 1, and `"strongly_convex"` the rule of its
            theorem on a linear rate. `None` takes longer steps, and measures a metric.
        c: The paper's constant `c`, between 0 and 1.
        tau_init: The first step size. `None` suits it to the dtype and the scale of the data.
        average: Keep the running averages of the paper's main theorem, for `averages()`.

    Raises:
        ValueError: If an option is out of range, an operator is not linear, or a shape does not
            fit. The parameters are then left as they were.
        TypeError: If an operator, a regularizer or a penalty is of no supported kind.

    Example:
        >>> import torch, torch_apda as ta
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = ta.APDA([x], regularizer=ta.L1(1.0))
        >>> _ = ta.solve(optimizer, lambda: 0.5 * (x - torch.tensor([3.0, 0.5])).square().sum())
        >>> x.detach().round(decimals=2).abs()
        tensor([2., 0.])
    """

    _algorithm = "APDA"
    _shared_options: ClassVar = {
        "beta": _checked_beta,
        "rule": _checked_rule,
        "c": _checked_c,
        "tau_init": lambda name, tau: None if tau is None else checked_number(name, tau),
        "stochastic": checked_flag,
        "average": checked_flag,
    }
    _later_options = adam_options.OPTIONS

    def __init__(
        self,
        params: Params,
        operator: Any = None,
        regularizer: Any = None,
        *,
        penalties: Any = (),
        constraint: Any = None,
        beta: float | str = "auto",
        rule: str | None = None,
        operator_norm: float | None = None,
        c: float = 1e-15,
        tau_init: float | None = None,
        lr: float | None = None,
        stochastic: bool = False,
        fused: bool | None = None,
        average: bool = False,
        adam: bool = False,
        betas: tuple[float, float] | None = None,
        eps: float | None = None,
        weight_decay: float | None = None,
        decoupled_weight_decay: bool | None = None,
        amsgrad: bool | None = None,
        maximize: bool | None = None,
    ) -> None:
        defaults = {
            **parts(operator, regularizer, penalties, constraint, operator_norm, lr),
            "beta": beta,
            "rule": rule,
            "c": c,
            "tau_init": tau_init,
            "stochastic": stochastic,
            "average": average,
        }
        defaults |= adam_options.named(
            adam, betas, eps, weight_decay, decoupled_weight_decay, amsgrad, maximize
        )
        super().__init__(params, defaults, fused)

    @staticmethod
    def _stepper(options: Group) -> Stepper:
        if options["rule"] is not None or options["average"]:
            return Unassisted()
        if options["stochastic"]:
            return Minibatch()
        return Adaptive(PrimalDual()) if options["beta"] == "auto" else Unassisted()

    @property
    def beta(self) -> float:
        """The ratio `sigma / tau` in use; an automatic one is 0 until the second step."""
        fixed, progress = self.param_groups[0]["beta"], self._engine.progress
        if fixed != "auto":
            return fixed
        return progress.sigma / progress.tau if progress.tau else 0.0

    def averages(self) -> tuple[list[Tensor], list[Tensor]]:
        """Return the paper's ergodic averages, as a list by parameter and a list by dual variable.

        Raises:
            RuntimeError: Without `average=True`, or before the second step.
        """
        if not self._engine.options["average"]:
            raise RuntimeError("No averages are kept. Build the optimizer with average=True.")
        if self._engine.progress.age < 2:
            raise RuntimeError("The averages begin at the second step. Take more steps first.")
        problem = self._engine.problem()
        moved = problem.started_parameters()
        started = {x.parameter: x.layout.wrapped(x.buffers[AVERAGE.key].clone()) for x in moved}
        xs = [started.get(param, param.detach().clone()) for param in problem.state]
        return xs, [y.layout.wrapped(y.buffers[AVERAGE.key].clone()) for y in problem.duals]
