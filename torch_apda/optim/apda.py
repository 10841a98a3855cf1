"""The `APDA` optimizer. Algorithm 1 itself is in `steppers/primal_dual.py`."""

from typing import Any, ClassVar

from torch import Tensor

from torch_apda.adaptive import Adaptive
from torch_apda.optim.base import CompositeOptimizer, Params, parts
from torch_apda.problem import Group
from torch_apda.step_sizes import given_rate, rules
from torch_apda.steppers.base import Stepper
from torch_apda.steppers.minibatch import Minibatch
from torch_apda.steppers.primal_dual import AVERAGE, PrimalDual
from torch_apda.steppers.unassisted import Unassisted
from torch_apda.utils import checked_flag, checked_number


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
    """The adaptive primal-dual algorithm: step sizes from the last two gradients.

    It minimises `f(x) + regularizer(operator(x))`, with autograd supplying the gradient of `f`.

    Args:
        params: Tensors, named tensors or param groups. A group may set its own `lr`, `operator`,
            `regularizer`, `penalties`, `constraint` and `operator_norm`.
        operator: Applied to each parameter: a linear module or function, a matrix, or `None` for
            the identity. A whole penalty such as `TV(weight)` may stand here too.
        regularizer: Acts on the operator's output. `None` leaves adaptive gradient descent.
        penalties: Further terms, each a `Penalty`, `TV` or `TGV`.
        constraint: A set or regularizer applied by its prox, so that every iterate is feasible.
        beta: The ratio `sigma / tau` of the dual and primal steps, or `"auto"`.
        rule: `"paper"` for Algorithm 1, `"strongly_convex"` for the rule of the linear-rate
            theorem, or `None` for the library's best.
        operator_norm: A known upper bound on the operator's norm.
        c: The paper's constant in (0, 1).
        tau_init: The first step size; `None` suits it to the dtype and scale.
        lr: A multiplier on the primal step, for schedulers; 1 by default. With `adam=True` it is
            Adam's learning rate, and 0.001 by default.
        stochastic: For minibatches, or any other random loss.
        fused: `None` uses the fused kernels where they apply, `False` never, `True` insists.
        average: Keep the ergodic averages of the paper's main theorem, for `averages()`.
        adam: Take Adam's steps at the rate `lr`, and apply the penalties and the constraint by
            their prox. It implies `stochastic=True`. A param group may set it, and the next two.
        betas, eps: As for `torch.optim.Adam`, where `adam=True`.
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
    _later_options = given_rate.OPTIONS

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
        defaults |= {"adam": adam, "betas": betas, "eps": eps}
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
        """The ergodic averages `X_k` and `Y_k`: a tensor for each parameter, and for each dual."""
        if not self._engine.options["average"]:
            raise RuntimeError("No averages are kept. Build the optimizer with average=True.")
        if self._engine.progress.age < 2:
            raise RuntimeError("The averages begin at the second step. Take more steps first.")
        problem = self._engine.problem()
        moved = problem.started_parameters()
        started = {x.parameter: x.layout.wrapped(x.buffers[AVERAGE.key].clone()) for x in moved}
        xs = [started.get(param, param.detach().clone()) for param in problem.state]
        return xs, [y.layout.wrapped(y.buffers[AVERAGE.key].clone()) for y in problem.duals]
