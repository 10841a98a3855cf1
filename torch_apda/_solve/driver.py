"""The optimisation loop: a stopping rule, a progress bar and a history."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch

from torch_apda._curvature.probe import random_signs
from torch_apda._methods.economy import gradient_work
from torch_apda._problem import ROUNDING_UNITS, BestPoint, SavedPoint
from torch_apda._solve.stopping import ConvergenceWarning, Judge, Reason, Record, warn_if_flat
from torch_apda._utils import (
    checked_count,
    checked_flag,
    checked_number,
    recording_gradients,
    uncompiled,
    warn,
)
from torch_apda.optim._monitor import Monitor
from torch_apda.optim._oracle import UNCHANGED, Closure
from torch_apda.optim.base import CompositeOptimizer, monitor_of

# Displacements of a blank start, over its size. They repeat, since a saddle falls only one way.
_GLANCES = (1, 1e-2, 1e-4) * 4
_LIGHT_SHARE = 0.1  # of `max_steps`, in which a gradient may count as cheap
_NOTHING_TO_DO = (
    "There is nothing to optimise: no parameter has a gradient and lr > 0. Make the closure "
    "return a loss of parameters that have requires_grad=True."
)


@dataclass(frozen=True)
class Result:
    """How `solve` has ended. The answer itself is in the parameters.

    Args:
        reason: `"converged"` means that both residuals are at most `tol`, or that `objective_tol`
            is met. `"precision"` means that rounding prevents further gains; in float32 a weak
            penalty often ends so, with a good answer. `"stalled"` means that a loss which is not
            smooth has stopped improving, or that the run is at a stationary point which is no
            minimum. The other reasons are `"max_steps"` and `"callback"`.
        message: The same in a sentence, with advice.
        history: A `Record` for each check.

    Example:
        >>> import torch, torch_apda as ta
        >>> x = torch.zeros(3, requires_grad=True)
        >>> result = ta.solve(ta.AcceleratedAPDA([x]), lambda: (x - 1).square().sum())
        >>> result.reason, result.converged
        ('converged', True)
    """

    reason: Reason
    message: str
    history: list[Record] = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the `reason` is `"converged"`."""
        return self.reason == "converged"

    @property
    def steps(self) -> int:
        """The number of steps that this call took."""
        return self.history[-1].step


@uncompiled
def solve(
    optimizer: Any,
    closure: Closure | None = None,
    *,
    tol: float = 1e-4,
    objective_tol: float | None = None,
    max_steps: int = 10_000,
    progress: bool = False,
    check_every: int | None = None,
    callback: Callable[[Record], bool | None] | None = None,
) -> Result:
    """Run an optimizer until the optimality conditions hold, or warn of why they never will.

    The parameters are first projected onto their constraint, and they end inside it. At an adaptive
    optimizer's defaults they never end with a higher objective than they began with, provided that
    every penalty has a finite value to compare.

    Args:
        optimizer: Any optimizer of this package, or a framework's wrapper of one.
        closure: A function of no arguments that returns the loss, without the penalties. It may
            zero the gradients and call `backward()`, or leave both to `solve`. Pass `None` for a
            problem that has only penalties.
        tol: The bound on both of `optimizer.residuals()`. In float32, about 1e-5 is the least that
            can be reached. With 0 and no `objective_tol`, all `max_steps` are taken, and there is
            no warning.
        objective_tol: It also ends the run once the objective is estimated to be within this
            fraction of its minimum. With 1e-4 a picture is usually final, in half of the steps.
            The estimate is heuristic. There is none on minibatches, or where a penalty has no
            value or is a set, so only `tol` ends those runs.
        max_steps: The most steps to take. Calling `solve` again carries on from there.
        progress: Whether to show a progress bar.
        check_every: The number of steps between checks. By default they come sooner the nearer the
            residuals are to `tol`, since each costs as much as several steps.
        callback: A function that gets each check's `Record`. If it returns `True`, the run stops.

    Returns:
        A `Result`, which has `converged`, `reason`, `message`, `steps` and `history`.

    Raises:
        FloatingPointError: If the loss or its gradient is not finite, even after a shorter step.
            The parameters then hold the best point that was checked.

    Warns:
        ConvergenceWarning: If the run ends short of `tol`.

    Example:
        >>> import torch, torch_apda as ta
        >>> x = torch.zeros(3, requires_grad=True)
        >>> optimizer = ta.AcceleratedAPDA([x], constraint=ta.Box(0, 1))
        >>> ta.solve(optimizer, lambda: (x - 2).square().sum()).converged
        True
        >>> x.detach()
        tensor([1., 1., 1.])
    """
    run = monitor_of(unwrapped(optimizer))
    if closure is not None and not callable(closure):
        raise TypeError(
            "closure must be a function that returns the loss, such as lambda: loss(x)."
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one Record, got {callback!r}.")
    tol, max_steps = checked_number("tol", tol, zero_ok=True), checked_count("max_steps", max_steps)
    check_every = None if check_every is None else checked_count("check_every", check_every)
    objective_tol = 0.0 if objective_tol is None else checked_number("objective_tol", objective_tol)
    has_goal = bool(tol or objective_tol)

    objective, judge = _Objective(run, closure), Judge(run, tol, objective_tol)
    began, next_check, annealed, ending = time.perf_counter(), 1, 0, None
    with recording_gradients(), _progress_bar(checked_flag("progress", progress)) as show:
        run.make_feasible()
        run.suit_units()
        objective.counts_work = has_goal
        try:
            for step in range(1, max_steps + 1):
                if step > _LIGHT_SHARE * max_steps:  # the rest must make the most of each step
                    run.engine.gradient_work, objective.counts_work = math.inf, False
                is_due = step in (next_check, max_steps)
                objective.is_wanted = is_due or judge.wants_objective(step)
                taken = run.progress.steps
                optimizer.step(objective)
                if run.progress.steps == taken:
                    raise ValueError(_NOTHING_TO_DO)
                if objective.is_wanted and (judge.finds_level(step, objective.value) or is_due):
                    record = judge.check(step, time.perf_counter() - began, objective.value)
                    stop = callback is not None and bool(callback(record))
                    ending = judge.ending(stop, is_last=step == max_steps)
                    if judge.is_on_a_plateau() and step >= 1.15 * annealed:
                        run.engine.stepper.anneal()
                        annealed = step
                    gap = check_every and check_every - step % check_every
                    next_check = step + (gap or judge.steps_to_next_check())
                show(judge.history[-1])
                if ending is not None:
                    break
        except FloatingPointError as error:
            run.engine.pause()
            if not objective.go_back():
                raise
            ending_now = "The parameters hold the best point that solve has checked."
            raise FloatingPointError(str(error).replace(UNCHANGED, ending_now)) from None
        finally:
            run.engine.gradient_work = math.inf
            run.engine.pause()
            run.make_feasible()  # a callback may have tightened a constraint
        assert ending is not None
        reason, message = objective.settle(*ending)
        if reason == "converged" and judge.ends_by_objective():
            objective.go_back()  # the last step has not been judged
    if has_goal and reason not in ("converged", "callback"):
        warn(message, ConvergenceWarning)
    elif reason == "converged":
        warn_if_flat(run.problem(), run.progress.trusted_smoothness)
    return Result(reason, message, judge.history)


def unwrapped(optimizer: Any) -> CompositeOptimizer:
    """The optimizer itself, if Accelerate has wrapped it. Lightning's wrappers pass for it."""
    inner = optimizer
    while not isinstance(inner, CompositeOptimizer):
        if not isinstance(inner := getattr(inner, "optimizer", None), torch.optim.Optimizer):
            raise TypeError(
                f"optimizer must be a torch_apda optimizer, got {type(optimizer).__name__}."
            )
    return inner


class _Objective:
    """The closure with its backward pass. It keeps the best point at which it was checked."""

    def __init__(self, run: Monitor, closure: Closure | None) -> None:
        self._run, self._closure = run, closure
        self._problem = run.problem()
        self._params = list(self._problem.state)
        self.is_wanted = self.counts_work = False
        self.value = self._first = math.nan  # where the last gradient and the first were taken
        self._forget_best()

    def __call__(self) -> Any:
        for param in self._params:
            param.grad = None
        loss = None if self._closure is None else self._closure()
        if self.counts_work:
            self.counts_work = False
            (self._run.engine.gradient_work,) = self._run.agreed(gradient_work(loss))
        if self._closure is not None and self._has_no_gradient():
            if getattr(loss, "requires_grad", False):
                loss.backward()  # type: ignore[union-attr]
            if loss is not None and self._has_no_gradient():
                raise ValueError(f"{_NOTHING_TO_DO} With no smooth term, pass no closure.")
        if self.is_wanted and not self._run.status().is_probing:
            self._follow_edits()
            self.value = self._run.objective(0.0 if self._closure is None else loss)
            self._first = self._first if self._best.least < math.inf else self.value
            with self._problem.exact_arithmetic():
                self._best.offer(self.value, self._problem)
        return loss

    def _forget_best(self) -> None:
        moving = [x for x in self._problem.variables if x.parameter.requires_grad]
        self._best = BestPoint(SavedPoint(), indices=tuple(x.index for x in moving))

    def _follow_edits(self) -> None:
        """Points from before an edit of the problem may be infeasible, and do not compare."""
        old, self._problem = self._problem, self._run.problem()
        if self._problem is not old and self._problem.narrowest is old.narrowest:  # not widened
            self._forget_best()

    def _has_no_gradient(self) -> bool:
        return all(param.grad is None for param in self._params)

    def go_back(self) -> bool:
        """Put the best point into the parameters, if there is one."""
        self._follow_edits()
        if has_best := self._best.least < math.inf:
            with self._problem.exact_arithmetic():
                self._best.point.restore(self._best.variables(self._problem))
        return has_best

    def settle(self, reason: Reason, message: str) -> tuple[Reason, str]:
        """Go back to the best point if the last is worse than the start, or the loss is rough."""
        self._follow_edits()
        run, start, best = self._run, self._first, self._best.least
        if best == math.inf or not run.can_compare_objectives():
            return reason, message
        if reason == "converged" and self._is_at_a_blank_peak():
            return "stalled", (
                "The loss's gradient is zero at the start, but the objective is lower close by, so "
                "the start is a maximum or a saddle. Start elsewhere, as from small random values."
            )
        if reason != "converged":  # the last step went on from where it was checked
            self.is_wanted = True
            self()
        last = self.value
        noise = 1e3 * run.problem().storage_roundoff * abs(start)
        is_worse = not last <= start + (noise + 1e-3 * abs(start) if reason == "converged" else 0)
        is_rough = run.status().annealing is not None
        is_comparable = is_rough and not run.problem().groups[0].get("stochastic")
        is_worse &= reason != "converged" or last != math.inf  # just outside a foreign set
        if is_worse or (is_comparable and reason != "converged" and not last <= best):
            self.go_back()
        if is_worse and reason == "converged":
            return "stalled", (
                "The run reached a stationary point that is worse than its start, so the loss is "
                "not convex. The parameters hold the best point seen. Try another start."
            )
        return reason, message

    def _is_at_a_blank_peak(self) -> bool:
        """No step leaves a point where the gradient is exactly zero, so only values can tell."""
        problem, start = self._problem, self.value
        if self._closure is None or self._run.progress.peak_gradient_norm:
            return False
        variables, origin = self._best.variables(problem), SavedPoint()
        origin.save(problem, variables)
        try:
            for seed, length in enumerate(_GLANCES):
                with problem.exact_arithmetic():
                    for x in variables:
                        sizes = x.mean_sizes(origin.of(x))
                        shift = random_signs(x, seed) * torch.where(sizes > 0, sizes, 1)
                        x.place(origin.of(x) + length * shift)
                fall = start - self._run.objective(self._closure())
                if fall > ROUNDING_UNITS * problem.storage_roundoff * abs(start):
                    return True
            return False
        finally:
            with problem.exact_arithmetic():
                origin.restore(variables)


@contextmanager
def _progress_bar(is_shown: bool) -> Iterator[Callable[[Record], None]]:
    if not is_shown:
        yield lambda record: None
        return
    import threading

    from tqdm import tqdm

    class Bar(tqdm):  # tqdm's own lock would fix the start method of multiprocessing
        _lock = threading.RLock()
        monitor_interval = 0

    with Bar(unit="step") as bar:

        def show(record: Record) -> None:
            residual = max(record.primal_residual, record.dual_residual)
            figures = {"objective": f"{record.objective:.6g}", "residual": f"{residual:.1e}"}
            bar.set_postfix(figures, refresh=False)
            bar.update()

        yield show
