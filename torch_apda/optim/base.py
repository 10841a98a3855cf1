"""The `torch.optim` contract, and everything that the optimizers share."""

import copy
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from torch_apda._curvature.scaling import check_preconditioner
from torch_apda._methods.adam import options as adam_options
from torch_apda._methods.base import Stepper
from torch_apda._problem import PARTS, Group, Groups, Residuals, stacked_norm
from torch_apda._utils import (
    Named,
    as_tensor,
    checked_flag,
    checked_number,
    is_compiling,
    uncompiled,
    warn,
)
from torch_apda._variables import Layout
from torch_apda.optim._checkpoints import state_dict as checkpoint
from torch_apda.optim._checkpoints import zero
from torch_apda.optim._checkpoints.format import FORMAT_VERSION
from torch_apda.optim._engine import Engine
from torch_apda.optim._monitor import Monitor
from torch_apda.optim._oracle import Closure, replay

Params = Iterable[Tensor] | Iterable[Named] | Iterable[tuple[str, Tensor]]

# Keys that schedulers and frameworks keep in a group, or that merely label it.
_BOOKKEEPING = ("params", "param_names", "name", "initial_lr", "max_lr", "min_lr", "swa_lr")
_ADAMS_EFFECTS = "weight_decay", "amsgrad", "maximize"  # which loops may write into any group


def parts(*values: Any) -> Named:
    """The defaults that a group may override, from values in the order of `PARTS`, then `lr`."""
    return dict(zip((*PARTS, "lr"), values, strict=True))


class CompositeOptimizer(torch.optim.Optimizer):
    """What all four optimizers have, beyond the methods of `torch.optim.Optimizer`.

    Options other than `lr` and the problem's parts hold for all param groups. Each group has a copy
    of them, which a checkpoint restores and which you may edit. Use this class in annotations and
    with `isinstance`. Only a subclass calls its constructor.

    Args:
        params: The parameters, or param groups.
        defaults: The options of a group that does not set them.
        fused: Whether to use the kernels; `None` uses them wherever they fit.

    Example:
        >>> import torch, torch_apda as ta
        >>> optimizer = ta.APDA([torch.ones(3, requires_grad=True)], regularizer=ta.L1(2.0))
        >>> isinstance(optimizer, ta.CompositeOptimizer), optimizer.penalty()
        (True, 6.0)
    """

    _algorithm: str  # names the optimizer in checkpoints, whatever a subclass is called
    _shared_options: ClassVar[dict[str, Callable[[str, Any], Any]]] = {}  # each with its check
    # A group holds these only if they are given: old checkpoint directories have no such keys.
    _later_options: ClassVar[tuple[str, ...]] = ()

    @uncompiled
    def __init__(self, params: Params, defaults: Named, fused: bool | None) -> None:
        fused = None if fused is None else checked_flag("fused", fused)
        self._constructing = True
        if "adam" in defaults and not isinstance(params, Tensor):
            defaults = adam_options.completed(defaults, params := list(params))  # type: ignore[assignment]
        options = {key: check(key, defaults[key]) for key, check in self._shared_options.items()}
        self._engine = Engine(self._stepper, options, fused)
        bookkeeping = {"format_version": FORMAT_VERSION, "progress": None}
        defaults = defaults | options
        for name in self._later_options:
            if defaults[name] is None:
                del defaults[name]
        super().__init__(params, defaults | bookkeeping)
        self._constructing = False
        self._engine.attach(self.param_groups, self.state)
        self._make_feasible(self.param_groups)
        self.register_state_dict_post_hook(_export)

    @staticmethod
    def _stepper(options: Group) -> Stepper:
        """The way of choosing steps that these options call for."""
        raise NotImplementedError

    @uncompiled
    def add_param_group(self, param_group: Named) -> None:
        """Add parameters, which may have their own `lr`, penalties and constraint.

        Args:
            param_group: A dict with the key `"params"`. Other options default to the optimizer's.
        """
        if not isinstance(param_group, dict):
            raise TypeError(f"A param group must be a dict, got {type(param_group).__name__}.")
        group = dict(param_group)
        first = self.param_groups[0] if self.param_groups else self.defaults
        for name in self._shared_options:
            if group.get(name, first.get(name)) != first.get(name):
                raise ValueError(
                    f"{name} holds for the whole optimizer, since all groups have one step size. "
                    "Pass it to the constructor, and scale a group's step with lr."
                )
            if name in first:
                group[name] = first[name]
        known = [*self.defaults, *self._later_options]
        if "adam" in known:
            is_adam = adam_options.settings(self.defaults | group) is not None
            group.setdefault("lr", adam_options.inherited_rate(self.defaults, is_adam))
            known = [key for key in known if is_adam or key not in adam_options.DEFAULTS]
        rate = group.get("lr", self.defaults["lr"])
        checked = checked_number("lr", rate, zero_ok=True)
        group["lr"] = rate if isinstance(rate, Tensor) else checked
        if "regularizer" in group and group["regularizer"] is None:
            group.setdefault("operator", None)
        if "operator" in group:
            group.setdefault("operator_norm", None)
        _warn_of_ignored_keys(group, len(self.param_groups), known, self._engine.ignored_keys)
        _inherited("add_param_group")(self, group)
        if not self._constructing:
            try:
                self._make_feasible([group])
            except Exception:
                self.param_groups.pop()
                raise

    def _make_feasible(self, groups: Groups) -> None:
        problem = self._engine.problem()
        if "preconditioner" in self._later_options:
            for group in groups:
                check_preconditioner(group)
        problem.make_feasible(x for x in problem.variables if any(x.group is g for g in groups))

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step.

        Now and then a step *probes* the loss, with gradients at slightly displaced points. Given a
        closure, it then calls that up to 14 more times. With no closure, a few steps leave such a
        point in the parameters. Its objective is nearly the answer's, and `eval` takes it out.

        Args:
            closure: A function that zeroes the gradients, computes the loss, calls `backward()`,
                and returns the loss. With it, a step that makes the loss infinite is taken back,
                unless `rule` is named or the step sizes are fixed.

        Returns:
            What the closure returned, or `None` if there is no closure.

        Raises:
            FloatingPointError: If a gradient is not finite. Nothing is changed then.
        """
        if is_compiling():  # the step sizes are Python floats that change each step
            return torch.compiler.disable(CompositeOptimizer.step)(self, closure)
        # torch.optim has wrapped a subclass's own step, and that wrapper runs the hooks.
        if not hasattr(type(self).step, "__wrapped__") and (
            self._optimizer_step_pre_hooks
            or self._optimizer_step_post_hooks
            or _global_optimizer_pre_hooks
            or _global_optimizer_post_hooks
            or torch.autograd._profiler_enabled()
        ):
            observed: Any = self.profile_hook_step(CompositeOptimizer._step)
            return observed(self) if closure is None else observed(self, closure=closure)
        return CompositeOptimizer._step(self, closure)  # a subclass may count steps in `_step`

    # torch.optim would wrap every call for hooks and the profiler, a third of a small step's time.
    step.hooked = True  # type: ignore[attr-defined]

    def _step(self, closure: Closure | None = None) -> Any:
        engine = self._engine
        if engine.is_under_zero:
            problem = engine.problem()  # ZeRO may have loaded a state, without telling
            # Its ranks decide apart, so the number of the closure's calls must not depend on them.
            if closure is not None and not engine.needs.same_batch:
                with torch.enable_grad():
                    loss = closure()
                CompositeOptimizer._step(self)
                return loss
            if closure is not None and not engine.progress.age:
                replay(problem, closure, watch=False)  # as every later step does
        options = self._edited_options()
        for index, group in enumerate(self.param_groups):
            may_be_adam = "adam" in group and "adam" in self._later_options
            if not (may_be_adam and adam_options.settings(group | options)):  # it may be edited
                edits = {key: group[key] for key in _ADAMS_EFFECTS if group.get(key)}
                _warn_of_ignored_keys(edits, index, (), engine.ignored_keys)
        if options:
            was_at_trial = engine.has_trial()
            for group in self.param_groups:
                group.update({key: x for key, x in options.items() if group.get(key) != x})
            engine.change_options(options)
            if closure is None and was_at_trial and not engine.has_trial():
                return None  # the gradient is not that of the parameters
        return engine.step(closure)

    def _edited_options(self) -> Group:
        """All the shared options, checked, if any group's differ from those in force."""
        options = self._engine.options
        edits: Group = {}
        for group in self.param_groups:
            if all(group.get(name) == value for name, value in options.items()):
                continue
            for name, check in self._shared_options.items():
                value = check(name, group.get(name, options[name]))
                if value != options[name] and edits.setdefault(name, value) != value:
                    raise ValueError(
                        f"{name} holds for the whole optimizer, but param groups set it to "
                        f"{edits[name]!r} and {value!r}. Give it one value. Nothing was changed."
                    )
        return options | edits if edits else {}

    def zero_grad(self, set_to_none: bool = True) -> None:
        """As in `torch.optim`, whose wrappers for the profiler cost as much as a small step."""
        if not set_to_none:
            return _inherited("zero_grad")(self, set_to_none)
        for group in self.param_groups:
            for param in group["params"]:
                param.grad = None

    @uncompiled
    def restart(self) -> None:
        """Measure the step sizes afresh, and keep the duals. Call it when the loss has changed."""
        self._engine.restart()

    @uncompiled
    def eval(self) -> None:
        """Put the answer into the parameters in place of any probe. Call it before reading them."""
        self._engine.pause()

    @uncompiled
    def train(self) -> None:
        """Undo `eval` before the next gradient. If you forget to, some probes are put off."""
        self._engine.resume()

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._engine.progress.steps

    @property
    def tau(self) -> float:
        """The last primal step size, before `lr` multiplies it."""
        return self._engine.progress.tau

    @property
    def sigma(self) -> float:
        """The last dual step size, that of the penalty whose operator has the largest norm."""
        return self._engine.progress.sigma

    @property
    def smoothness(self) -> float:
        """The last change of the gradient, over the length of its step. It is 0 on minibatches."""
        return self._engine.progress.smoothness

    @property
    def operator_norm(self) -> float:
        """The bound on the norm of all the operators together that the steps use."""
        problem = self._engine.problem()
        with problem.exact_arithmetic():
            fraction = 1 / problem.ranks.count
            readings = problem.totals(*([bound.reading() * fraction] for bound in problem.watched))
            problem.follow_operators(readings)
        return max((stacked_norm(b.variables, b.terms) for b in problem.blocks), default=0.0)

    @property
    def fused(self) -> bool:
        """Whether every parameter is updated by the fused kernels."""
        return self._engine.problem().fused

    @property
    def duals(self) -> list[Tensor]:
        """The dual variables, by group, penalty, parameter and output. Assign to warm-start."""
        return [dual.layout.wrapped(dual.value) for dual in self._engine.problem().duals]

    @duals.setter
    def duals(self, values: Tensor | Sequence[Tensor]) -> None:
        problem = self._engine.problem()
        given = [values] if hasattr(values, "shape") else list(values)
        given = [as_tensor(x) if hasattr(x, "__array__") else x for x in given]
        if len(given) != len(problem.duals):
            raise ValueError(f"Give {len(problem.duals)} dual tensor(s), not {len(given)}.")
        pairs = zip(problem.duals, given, strict=True)
        copies = [_fitted("A dual", new, dual.value, dual.layout) for dual, new in pairs]
        if any(problem.total([[float(not all(new.isfinite().all() for new in copies))]])):
            raise ValueError("A dual holds NaN or infinity. Give finite values.")
        for dual, new in zip(problem.duals, copies, strict=True):
            dual.value.copy_(new)
            if dual.extrapolated is not None:
                dual.extrapolated.copy_(new)

    @uncompiled
    def penalty(self) -> float:
        """Return the value of all the penalties at the parameters. A set counts as 0."""
        return monitor_of(self).penalty()

    @uncompiled
    def residuals(self) -> Residuals:
        """Return how far the optimality conditions are from holding, as the pair `(primal, dual)`.

        Both are relative. They are infinite if the last step gave nothing to measure.
        """
        return monitor_of(self).assess()[0]

    @uncompiled
    def state_dict(self) -> Named:
        """Return a copy of the state, which holds only tensors and plain values."""
        self._engine.snapshot()  # `torch.optim` cannot pack the state of a replaced parameter
        return _inherited("state_dict")(self)

    @uncompiled
    def load_state_dict(self, state_dict: Named) -> None:
        """Copy in a state that this release or an earlier one has saved.

        Args:
            state_dict: What `state_dict` returned. It does not hold the penalties or their weights.
                With `adam=True`, it may also be that of `torch.optim.Adam` or `AdamW`.

        Raises:
            ValueError: If the state is that of other shapes, other kinds of penalty, another
                optimizer or a newer release. Nothing is changed.
        """
        if not isinstance(state_dict, Mapping):
            raise TypeError(
                f"state_dict must be what state_dict() returned, got {state_dict!r:.60}."
            )
        state_dict = dict(state_dict)
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict) or state_dict
        engine = self._engine
        target = engine.target(engine.problem())
        loaded, options = checkpoint.load(state_dict, self._algorithm, target)
        for group, saved in zip(self.param_groups, options, strict=True):
            group.update(saved)
        engine.restore(loaded)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def __getstate__(self) -> Named:
        return super().__getstate__() | {"_engine": self._engine, "_constructing": False}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        for group in (self.defaults, *self.param_groups):
            matrix = group["operator"]
            if isinstance(matrix, Tensor) and matrix.layout is not torch.strided:
                memo.setdefault(id(matrix), matrix.clone())  # PyTorch cannot deep-copy CSR
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def __setstate__(self, state: Named) -> None:
        super().__setstate__(state)
        self._engine.attach(self.param_groups, self.state)
        self.defaults.pop("differentiable", None)  # torch adds it, though it means nothing here
        self.register_state_dict_post_hook(_export)


def monitor_of(optimizer: CompositeOptimizer) -> Monitor:
    return Monitor(optimizer._engine)


def _inherited(name: str) -> Any:
    """A method of `torch.optim.Optimizer`, without its guard against a compiler that is not loaded.

    The guard would import that compiler, and with it Triton, which takes longer than most solves.
    """
    method = getattr(torch.optim.Optimizer, name)
    return method if "torch._dynamo" in sys.modules else getattr(method, "__wrapped__", method)


def _export(optimizer: Any, packed: Named) -> Named:
    saved = checkpoint.export(packed, optimizer._algorithm, optimizer._engine.snapshot())
    if optimizer._engine.is_under_zero:
        zero.spread(saved)
    return saved


def _fitted(label: str, source: Any, target: Tensor, layout: Layout) -> Tensor:
    """A copy of this rank's part of `source`, in the form of `target`."""
    if not isinstance(source, Tensor) or source.shape != layout.shape:
        found = tuple(source.shape) if isinstance(source, Tensor) else type(source).__name__
        raise ValueError(f"{label} must have shape {tuple(layout.shape)}, got {found}.")
    if source.is_complex() and not target.is_complex():
        raise ValueError(f"{label} must be real, got dtype {source.dtype}.")
    return layout.local(source.detach()).to(target, copy=True)


def _warn_of_ignored_keys(
    group: Group, index: int, known: Sequence[str], reported: set[tuple[int, str]]
) -> None:
    for key, value in group.items():
        is_off = isinstance(value, int | float) and not value  # as in a group that is not decayed
        if (
            key in known
            or key in _BOOKKEEPING
            or value is None
            or is_off
            or (index, key) in reported
        ):
            continue
        reported.add((index, key))
        cure = f"A group may set lr, {', '.join(PARTS)}."
        if key == "weight_decay":
            cure = f"For an L2 penalty, set regularizer=SquaredL2({value}), or pass adam=True."
        elif key in adam_options.DEFAULTS:
            cure = "It needs adam=True."
        warn(f"In param group {index}, {key!r} is ignored. {cure}", UserWarning)
