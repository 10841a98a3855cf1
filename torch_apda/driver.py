"""The optimisation loop: a stopping rule, a progress bar and a history."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import torch
from tqdm import tqdm

from torch_apda._numbers import checked_count, checked_number
from torch_apda.optim.base import Closure, CompositeOptimizer

_NOTHING_TO_DO = (
    "There is nothing to optimise: no parameter has a gradient and lr > 0. Make the closure "
    "return a loss of parameters that have requires_grad=True."
)


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped before it reached its tolerance."""


class Record(NamedTuple):
    """One check of the stopping rule. `objective` is NaN if a term gives no value."""

    step: int
    seconds: float
    objective: float
    primal_residual: float
    dual_residual: float
    tau: float
    sigma: float


@dataclass(frozen=True)
class Result:
    """How `solve` ended. The answer itself is in the parameters."""

    reason: Literal["converged", "max_steps", "callback"]
    message: str
    history: list[Record] = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.reason == "converged"

    @property
    def steps(self) -> int:
        return self.history[-1].step


def solve(
    optimizer: CompositeOptimizer,
    closure: Closure | None = None,
    *,
    tol: float = 1e-4,
    max_steps: int = 10_000,
    progress: bool = False,
    check_every: int | None = None,
    callback: Callable[[Record], bool | None] | None = None,
) -> Result:
    """Step until both relative residuals are at most `tol`, and warn if they never are.

    Args:
        optimizer: Any optimizer of this package.
        closure: Returns the smooth loss. It may zero the gradients and call `backward()` itself,
            or leave both to `solve`. `None` is a problem with no smooth term.
        tol: The bound on `optimizer.residuals()`. With 0, all `max_steps` are taken, silently.
        max_steps: The most steps to take.
        progress: Show a progress bar.
        check_every: Steps between checks. By default they thin out, since one costs several steps.
        callback: Gets each check's record; returning `True` stops the run.
    """
    if not isinstance(optimizer, CompositeOptimizer):
        raise TypeError(f"solve needs a torch_apda optimizer, got {type(optimizer).__name__}.")
    if closure is not None and not callable(closure):
        raise TypeError(
            "closure must be a function that returns the loss, such as lambda: loss(x)."
        )
    tol, max_steps = checked_number("tol", tol, zero_ok=True), checked_count("max_steps", max_steps)
    check_every = None if check_every is None else checked_count("check_every", check_every)

    history: list[Record] = []
    evaluate, began, next_check = _with_backward(optimizer, closure), time.perf_counter(), 1
    with tqdm(unit="step", disable=not progress) as bar:
        for step in range(1, max_steps + 1):
            due = step in (next_check, max_steps)
            penalty = _penalty(optimizer) if due else 0.0  # taken where the loss will be
            taken = optimizer.steps
            loss = optimizer.step(evaluate)
            if optimizer.steps == taken:
                raise ValueError(_NOTHING_TO_DO)
            bar.update()
            if not due:
                continue
            objective = penalty + (0.0 if closure is None else _number(loss))
            seconds, residuals = time.perf_counter() - began, optimizer.residuals()
            history.append(
                Record(step, seconds, objective, *residuals, optimizer.tau, optimizer.sigma)
            )
            bar.set_postfix(
                objective=f"{objective:.6g}", residual=f"{max(residuals):.1e}", refresh=False
            )
            stop = callback is not None and bool(callback(history[-1]))
            if tol and max(residuals) <= tol:
                return Result("converged", f"Converged to {tol:g} in {step} steps.", history)
            if stop:
                return Result("callback", f"The callback stopped the run at step {step}.", history)
            gap = check_every - step % check_every if check_every else max(5, step // 6)
            next_check = step + gap
    result = Result("max_steps", _advice(history, tol), history)
    if tol:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def _with_backward(optimizer: CompositeOptimizer, closure: Closure | None) -> Closure:
    params = [param for group in optimizer.param_groups for param in group["params"]]

    def evaluate() -> Any:
        for param in params:
            param.grad = None
        if closure is None:
            return None
        loss = closure()
        if all(param.grad is None for param in params):
            if getattr(loss, "requires_grad", False):
                loss.backward()
            if loss is not None and all(param.grad is None for param in params):
                raise ValueError(f"{_NOTHING_TO_DO} With no smooth term, pass no closure.")
        return loss

    return evaluate


def _number(loss: Any) -> float:
    if loss is None:
        return math.nan
    return float(loss.detach() if isinstance(loss, torch.Tensor) else loss)


def _penalty(optimizer: CompositeOptimizer) -> float:
    try:
        return optimizer.penalty()
    except NotImplementedError:
        return math.nan


def _advice(history: list[Record], tol: float) -> str:
    last = history[-1]
    worst = [max(record.primal_residual, record.dual_residual) for record in history]
    early = [w for w, record in zip(worst, history, strict=True) if record.step <= last.step / 3]
    if last.step < 100 or min(worst[-2:]) < 0.8 * min(early, default=math.inf):
        cure = "They are still falling: call solve again to carry on, or raise max_steps or tol."
    else:
        cure = (
            "They have stopped falling. Raise tol or use float64, and check that the loss is "
            "smooth and the same at every call, and that the problem has a solution."
        )
    return (
        f"Not converged: after max_steps={last.step} the primal residual is "
        f"{last.primal_residual:.1e} and the dual {last.dual_residual:.1e}, with tol={tol:g}. "
        f"{cure}"
    )
