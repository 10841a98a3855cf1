"""The `torch.optim` contract, and everything that the optimizers share."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from torch_apda._numbers import checked_flag, checked_number
from torch_apda.optim import checkpoint
from torch_apda.optim.progress import Progress
from torch_apda.problem import readouts
from torch_apda.problem.assembly import Group, Needs
from torch_apda.problem.block import Block
from torch_apda.problem.problem import PARTS, STARTED_WITH_LOSS, STARTED_WITHOUT_LOSS, Problem
from torch_apda.stepsize import Secant

Params = Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]
Closure = Callable[[], Any]


def parts(*values: Any) -> dict[str, Any]:
    """The defaults that a group may override, from values in the order of `PARTS`, then `lr`."""
    return dict(zip((*PARTS, "lr"), values, strict=True))


class CompositeOptimizer(torch.optim.Optimizer):
    """Base of the optimizers for `min f(x) + h(x) + sum_i g_i(A_i x)`.

    A subclass defines `_advance`. Options other than `lr` and the problem's parts hold for all
    groups, and are read from the first, so that loading a checkpoint restores them.
    """

    _algorithm: str  # names the optimizer in checkpoints, whatever a subclass is called
    _progress: Any
    _still: bool  # within a step: whether the last one was hardly more than rounding
    _shared_options: tuple[str, ...] = ()

    def __init__(
        self, params: Params, defaults: dict[str, Any], progress: Progress, needs: Needs
    ) -> None:
        if needs.fused is not None:
            checked_flag("fused", needs.fused)
        self._progress, self._needs = progress, needs
        self._built: Problem | None = None
        self._constructing = True
        bookkeeping = {"format_version": checkpoint.FORMAT_VERSION, "progress": progress}
        super().__init__(params, defaults | bookkeeping)
        self._constructing = False
        self._make_feasible(self.param_groups)
        self.register_state_dict_post_hook(checkpoint.export)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, which may set `lr` and its own parts of the problem."""
        if not isinstance(param_group, dict):
            raise TypeError(f"A param group must be a dict, got {type(param_group).__name__}.")
        group = dict(param_group)
        first = self.param_groups[0] if self.param_groups else self.defaults
        for name in self._shared_options:
            if group.setdefault(name, first[name]) != first[name]:
                raise ValueError(
                    f"{name} holds for the whole optimizer, since all groups share one step size. "
                    "Pass it to the constructor, and scale a group's step with lr."
                )
        rate = group.get("lr", self.defaults["lr"])
        checked = checked_number("lr", rate, zero_ok=True)
        group["lr"] = rate if isinstance(rate, Tensor) else checked
        if "regularizer" in group and group["regularizer"] is None:
            group.setdefault("operator", None)
        if "operator" in group:
            group.setdefault("operator_norm", None)
        super().add_param_group(group)
        if not self._constructing:
            try:
                self._make_feasible([group])
            except Exception:
                self.param_groups.pop()
                raise

    def _make_feasible(self, groups: list[Group]) -> None:
        """Project new parameters now: the loss may be undefined outside the constraint."""
        problem = self._problem()
        with problem.exact_arithmetic():
            for own in problem.variables:
                new = any(own.group is group for group in groups)
                if own.constraint is not None and new and own.parameter.requires_grad:
                    own.read_value()
                    projected = own.prox(own.value, 0)
                    if not torch.equal(projected, own.value):
                        own.value.copy_(projected)
                        own.write()

    def _problem(self) -> Problem:
        """The problem, set up anew if a parameter, a part or a weight has been changed."""
        problem = self._built
        if problem is None or not problem.is_current(self.param_groups, self.state):
            if not any(self.state.values()):  # there is no last point to measure from
                self._progress.age = 0
            cache = {} if problem is None else problem.cache
            problem = self._adopt(Problem(self.param_groups, self.state, self._needs, cache))
        return problem

    def _adopt(self, problem: Problem) -> Problem:
        self._built, self.state = problem, defaultdict(dict, problem.state)
        return problem

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step with one gradient, and return the closure's result, if there is one."""
        if torch.compiler.is_compiling():  # the step sizes are Python floats that change each step
            return torch.compiler.disable(CompositeOptimizer.step)(self, closure)
        if (
            self._optimizer_step_pre_hooks
            or self._optimizer_step_post_hooks
            or _global_optimizer_pre_hooks
            or _global_optimizer_post_hooks
            or torch.autograd._profiler_enabled()
        ):
            observed: Any = self.profile_hook_step(CompositeOptimizer._step)
            return observed(self) if closure is None else observed(self, closure=closure)
        return self._step(closure)

    # torch.optim would wrap every call for hooks and the profiler, a third of a small step's time.
    step.hooked = True  # type: ignore[attr-defined]

    def _step(self, closure: Closure | None = None) -> Any:
        loss = self._evaluate(closure)
        problem, progress = self._problem(), self._progress
        blocks = problem.read()
        if not blocks:
            return loss
        with problem.step_context():
            secant = self._measure(problem, blocks)
            if not math.isfinite(secant.slope + secant.size + secant.changed):
                raise _not_finite(blocks, secant)
            for block in blocks:
                if block.counters["started"] != STARTED_WITH_LOSS:
                    self._start(block)
            self._still = progress.take_stock(problem, secant)
            self._advance(problem, blocks, secant)
            progress.steps += 1
            progress.age += 1
            for block in blocks:
                for variable in block.variables:
                    variable.write()
        return loss

    def _evaluate(self, closure: Closure | None) -> Any:
        if closure is None:
            return None
        with torch.enable_grad():
            return closure()

    def _start(self, block: Block) -> None:
        """A block's first step, or first gradient, changes the curvature: begin again."""
        has_loss = any(variable.parameter.grad is not None for variable in block.variables)
        started = STARTED_WITH_LOSS if has_loss else STARTED_WITHOUT_LOSS
        if block.counters["started"] != started:
            block.counters["started"], self._progress.age = started, 0

    def _measure(self, problem: Problem, blocks: list[Block]) -> Secant:
        return Secant(*problem.total(self._shares(blocks)))

    def _shares(self, blocks: list[Block]) -> list[Any]:
        return [block.measure() for block in reversed(blocks)]  # the update begins on cached data

    def _advance(self, problem: Problem, blocks: list[Block], secant: Secant) -> None:
        raise NotImplementedError

    def restart(self) -> None:
        """Carry on after the loss or an operator has changed: keep the duals, forget the steps."""
        self._adopt(Problem(self.param_groups, self.state, self._needs, {}))
        self._progress.age = 0

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._progress.steps

    @property
    def tau(self) -> float:
        """The last primal step size, before `lr` multiplies it."""
        return self._progress.tau

    @property
    def sigma(self) -> float:
        """The last dual step size, that of the penalty whose operator has the largest norm."""
        return self._progress.sigma

    @property
    def smoothness(self) -> float:
        """The last estimate `L_k` of the gradient's local Lipschitz constant."""
        return self._progress.smoothness

    @property
    def operator_norm(self) -> float:
        """The bound on the norm of all the operators together that the steps use."""
        return self._problem().norm

    @property
    def fused(self) -> bool:
        """Whether every parameter is updated by the fused kernels."""
        return self._problem().fused

    @property
    def duals(self) -> list[Tensor]:
        """The dual variables, by group, penalty, parameter and output. Assign to warm-start."""
        return [dual.layout.wrapped(dual.value) for dual in self._problem().duals]

    @duals.setter
    def duals(self, values: Tensor | Sequence[Tensor]) -> None:
        problem = self._problem()
        given = [values] if isinstance(values, Tensor) else list(values)
        if len(given) != len(problem.duals):
            raise ValueError(f"Give {len(problem.duals)} dual tensor(s), not {len(given)}.")
        pairs = zip(problem.duals, given, strict=True)
        copies = [checkpoint.fitted("A dual", new, dual.value, dual.layout) for dual, new in pairs]
        if any(problem.total([[float(not all(new.isfinite().all() for new in copies))]])):
            raise ValueError("A dual holds NaN or infinity. Give finite values.")
        for dual, new in zip(problem.duals, copies, strict=True):
            dual.value.copy_(new)
            if "ahead" in dual.buffers:
                dual.buffers["ahead"].copy_(new)

    def penalty(self) -> float:
        """The value of the non-smooth terms at the parameters. Indicators of sets count as 0."""
        problem = self._problem()
        with problem.exact_arithmetic():
            return readouts.penalty_value(problem)

    def residuals(self) -> readouts.Residuals:
        """The relative primal and dual residuals of the last step; infinite if it gave none."""
        problem, progress = self._problem(), self._progress
        for variable in problem.variables:
            variable.read_rate()
        blocks = [
            block
            for block in problem.blocks
            if block.counters["started"] and any(own.rate for own in block.variables)
        ]
        if not blocks or not self._knows_residuals():
            return readouts.Residuals(math.inf, math.inf)
        with problem.exact_arithmetic():
            scales = readouts.Scales(
                progress.trusted_smoothness,
                progress.tau,
                progress.peak_slope,
                progress.least_size(),
                progress.farthest(),
            )
            return readouts.residuals(problem, blocks, scales)

    def _knows_residuals(self) -> bool:
        """Whether the stored gradient and the duals come from the last step's loss."""
        return self._progress.age >= 2

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Copy in a saved state. One that does not fit is refused, and nothing changes."""
        state_dict = dict(state_dict)
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict) or state_dict
        checkpoint.restore(self, state_dict)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def __getstate__(self) -> dict[str, Any]:
        own = {"_progress": self._progress, "_needs": self._needs}
        return super().__getstate__() | own | {"_built": None, "_constructing": False}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        for group in (self.defaults, *self.param_groups):
            matrix = group["operator"]
            if isinstance(matrix, Tensor) and matrix.layout is not torch.strided:
                memo.setdefault(id(matrix), matrix.clone())  # PyTorch cannot deep-copy CSR
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.defaults.pop("differentiable", None)  # torch adds it, though it means nothing here
        self.register_state_dict_post_hook(checkpoint.export)


def _not_finite(blocks: list[Block], secant: Secant) -> FloatingPointError:
    if math.isfinite(secant.size):
        what, cure = (
            "gradient",
            "Check the loss and the data; a log or a root may need a constraint.",
        )
    else:
        what, cure = "parameter", "The problem may be unbounded, or a fixed step too long."
    suspects = [
        tuple(own.space.shape)
        for block in blocks
        for own in block.variables
        if not (own.gradient if what == "gradient" else own.value).isfinite().all()
    ]
    where = f" (shape {suspects[0]})" if suspects else ""
    return FloatingPointError(
        f"A {what} is not finite{where}: it holds NaN or infinity, or overflows. {cure} "
        "This step changed nothing."
    )
