"""The user's loss as a step sees it: the closure, and the sums that its gradients give."""

import math
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_apda._curvature.edges import stop_short_of_edges
from torch_apda._kernels.base import MomentSums
from torch_apda._kernels.plain import secant_sums
from torch_apda._methods.base import Stepper
from torch_apda._problem import Problem, Progress, Secant, set_rates
from torch_apda._problem.block import Blocks
from torch_apda._utils import is_compiling, random_state_kept, sum_dtype
from torch_apda._variables import PartialSum, Totals
from torch_apda.optim._checkpoints.format import Caller

Closure = Callable[[], Any]
Gradients = dict[Tensor, Tensor]  # by parameter

UNCHANGED = "This step changed nothing."

_SHORTER_FRACTIONS = [0.5 * 0.25**tries for tries in range(14)]  # down to float32's rounding
_WATCHED_CALLS = 2  # of the closure; no probe comes sooner


class Measurement(NamedTuple):
    loss: Any  # what the closure returned
    blocks: Blocks
    secant: Secant
    sums: Totals  # those that the stepper asked for
    loss_value: Sequence[float]  # empty if it is not known
    operator_readings: list[Sequence[float]]
    kept: float = 1.0  # the fraction of the last step that stayed in the loss's domain

    def is_finite(self) -> bool:
        _, change_norm_sq, _, *sizes = self.secant
        return math.isfinite(change_norm_sq + sum(map(sum, (sizes, self.loss_value, *self.sums))))


class Oracle:
    """The part of an engine that calls the closure, and reads what the stepper needs."""

    def __init__(self, stepper: Stepper, caller: Caller) -> None:
        self.stepper, self.caller, self.progress = stepper, caller, Progress()
        self._made_gradient = True

    def evaluate(self, closure: Closure | None, params: Iterable[Tensor]) -> Any:
        if closure is None:
            return None
        if self.caller.watched_calls >= _WATCHED_CALLS:
            with torch.enable_grad():
                return closure()
        with torch.enable_grad(), outside_gradient(list(params)) as found:
            loss = closure()
        self._made_gradient = not any(found)
        return loss

    def count_step(self, closure: Closure | None) -> None:
        """Only once it has succeeded: a step that fails must change nothing."""
        if closure is not None and self.caller.watched_calls < _WATCHED_CALLS:
            self.caller.watched_calls += 1
            self.caller.closure_makes_gradient &= self._made_gradient

    def earlier_gradients(self, problem: Problem, closure: Closure | None) -> Gradients:
        """Those at the last point, on the present batch."""
        if closure is None:
            raise ValueError(
                "With a named rule or average=True, stochastic=True takes two gradients on each "
                "batch, so it needs optimizer.step(closure). Pass a closure that zeroes the "
                "gradients, computes the loss and calls backward(); or leave those options out."
            )
        if not self.progress.age:
            return {}
        gradients, accumulates = replay(
            problem, closure, watch="accumulation" not in self.progress.warned
        )
        if accumulates:
            self.progress.warn_once(
                "accumulation",
                "The closure adds to gradients from outside it, so a named rule sees only part "
                "of the curvature, and its steps are too long. Call zero_grad() and run every "
                "micro-batch inside the closure. If n batches must accumulate outside it, as with "
                "Lightning's accumulate_grad_batches, pass lr=1/n.",
            )
        return gradients

    def measure(
        self,
        problem: Problem,
        loss: Any,
        earlier: Gradients | None = None,
        blocks: Blocks | None = None,
    ) -> Measurement | None:
        """Read all that the step needs, with one wait for the device. `None` if nothing moves.

        Given `blocks`, it takes their values and gradients as they are.
        """
        needs, progress = problem.needs, self.progress
        blocks = blocks or problem.read()
        groups, fraction = problem.groups, 1 / problem.ranks.count
        tensor_rates = [group for group in groups if hasattr(group["lr"], "detach")]
        rates = dict.fromkeys(map(id, tensor_rates), 1.0)  # until they are fetched
        while True:
            blocks = [block for block in blocks if set_rates(block.variables, rates)]
            if not blocks:
                return None
            asked = self.stepper.partial_sums(problem, blocks, progress, groups[0])
            secant, value, *others = problem.totals(
                _secant(blocks, earlier) if needs.has_secant else [],
                _loss_sums(problem, loss) if needs.is_guarded else [],
                *asked,
                *([group["lr"].detach().reshape(1)] for group in tensor_rates),
                *([bound.reading() * fraction] for bound in problem.watched),
            )
            sums, others = others[: len(asked)], others[len(asked) :]
            if tensor_rates:
                rates = {key: rate[0] * fraction for key, rate in zip(rates, others, strict=False)}
                if sum(set_rates(block.variables, rates) for block in blocks) < len(blocks):
                    continue  # a group at lr=0 must not count in the secant
            readings = others[len(tensor_rates) :]
            found = Secant(*secant) if needs.has_secant else _stand_in(sums)
            return Measurement(loss, blocks, found, sums, value, readings)

    @torch.no_grad()
    def backtrack(
        self, problem: Problem, failed: Measurement, closure: Closure | None
    ) -> Measurement:
        """Shorten the last step until the loss and its gradient are finite, or else raise.

        At first only the entries that reached a constraint's edge go back.
        """
        blocks = failed.blocks
        variables = [variable for block in blocks for variable in block.variables]
        can_go_back = all(block.has_started() for block in blocks) and problem.needs.is_guarded
        can_go_back &= not all(x.is_adams for x in variables)  # which keep no last point
        if closure is None or not (can_go_back and math.isfinite(failed.secant.x_norm_sq)):
            raise _not_finite(failed, can_go_back and closure is None)
        error = _not_finite(failed, False, "Going back towards the last point did not help. ")
        landed = {x: x.value.clone() for x in variables}
        tries_inside = any(x.constraint and x.constraint.regularizer._is_set for x in variables)
        fractions = [1.0, *_SHORTER_FRACTIONS] if tries_inside else [*_SHORTER_FRACTIONS]
        if failed.secant.x_norm_sq == failed.secant.step_norm_sq:  # from zero it was a mere guess
            fractions += [1e-14, 1e-20, 1e-26]
        try:
            for fraction in fractions:
                for variable, x in landed.items():
                    torch.lerp(variable.previous, x, fraction, out=variable.value)
                if fraction == 1:
                    stop_short_of_edges(blocks)
                for variable in variables:
                    variable.write()
                for param in problem.state:
                    param.grad = None
                loss = self.evaluate(closure, ())
                with problem.exact_arithmetic():
                    found = self.measure(problem, loss)
                if found is not None and found.is_finite():
                    self.progress.avoids_edges |= fraction == 1
                    self.progress.shortest_move = 0.0
                    return found._replace(kept=fraction)
            raise error
        except BaseException:
            for variable, x in landed.items():
                variable.value.copy_(x)
                variable.write()
            raise


def _loss_sums(problem: Problem, loss: Any) -> list[PartialSum]:
    """The closure's loss, if any: a log may give NaN and yet a finite gradient."""
    if not isinstance(loss, Tensor | float) or not problem.replicas.have_equal_losses:
        return []
    if isinstance(loss, Tensor):
        loss = (loss.to_local() if hasattr(loss, "to_local") else loss).detach()
        if not (loss.is_cpu and loss.numel() == 1):
            total = loss.real.sum(dtype=sum_dtype(loss.device))[None]
            return [total if problem.ranks.count == 1 else total / problem.ranks.count]
        loss = loss.item()
    return [(loss.real / problem.ranks.count,)]


def _secant(blocks: Blocks, earlier: Gradients | None) -> list[PartialSum]:
    if earlier is None:  # last to first, so that the update begins on cached data
        return [sums for block in reversed(blocks) for sums in block.updates.secant()]
    return [secant_sums(x, x.gathered_from(earlier)) for block in blocks for x in block.variables]


def _stand_in(sums: Totals) -> Secant:
    """On minibatches no two gradients compare, so only the lengths are known."""
    width = len(MomentSums._fields)
    total = MomentSums(*(sum(sum(row[k::width]) for row in sums) for k in range(width)))
    return Secant(total.step_norm_sq, 0.0, 0.0, total.x_norm_sq, total.direction_norm_sq)


def _not_finite(found: Measurement, closure_helps: bool, tried: str = "") -> FloatingPointError:
    variables = [variable for block in found.blocks for variable in block.variables]
    has_moved = any(block.has_started() for block in found.blocks)
    if not math.isfinite(found.secant.x_norm_sq):
        what, suspects = "A parameter", {variable: variable.value for variable in variables}
        cure = "The problem may be unbounded, an adjoint wrong, or a fixed step too long."
        if not has_moved:
            cure = "It was so at the start: fill in missing values, as with torch.nan_to_num."
    else:
        what, suspects = "A gradient", {variable: variable.gradient for variable in variables}
        if math.isfinite(found.secant.gradient_norm_sq + found.secant.change_norm_sq):
            what = "The loss"
        cure = "Check the loss and the data; a log or a root may need a constraint."
        if closure_helps and has_moved:
            cure += (
                " If the last step left the loss's domain, use solve or optimizer.step(closure), "
                "which take such a step back."
            )
    bad = [
        member
        for variable, x in suspects.items()
        for member, part in zip(variable.members, variable.split(x), strict=True)
        if not part.isfinite().all()
    ]
    where = f" (shape {tuple(bad[0].space.shape)}), in {bad[0].name}" if bad else ""
    return FloatingPointError(
        f"{what} is not finite{where}: it holds NaN or infinity, or overflows. {tried}{cure} "
        + UNCHANGED
    )


@contextmanager
def _buffers_kept() -> Iterator[None]:
    """Undo changes to the buffers of the modules that run, such as batch-norm statistics."""
    saved: dict[nn.Module, list[tuple[str, Tensor, Tensor]]] = {}
    thread = threading.get_ident()

    def save(called: nn.Module, _: Any) -> None:
        if is_compiling() or threading.get_ident() != thread or called in saved:
            return
        for module in called.modules():
            if module not in saved:
                named = module.named_buffers(recurse=False) if module.training else ()
                dense = [(name, x) for name, x in named if x.layout is torch.strided]
                saved[module] = [(name, x, x.detach().clone()) for name, x in dense]

    with warnings.catch_warnings(), nn.modules.module.register_module_forward_pre_hook(save):
        warnings.filterwarnings("ignore", r"Using `torch.compile\(module\)` when there are global")
        try:
            yield
        finally:
            for module, buffers in saved.items():
                for name, buffer, values in buffers:
                    # Batch norm does not bump versions, so neither does this.
                    if buffer.shape == values.shape:
                        buffer.data.copy_(values)
                        setattr(module, name, buffer)


@contextmanager
def outside_gradient(params: list[Tensor]) -> Iterator[list[Tensor]]:
    """If a gradient from before the block is added to or kept, collect whether it is non-zero."""
    found: list[Tensor] = []
    param = next((p for p in params if p.requires_grad and p.grad is not None), None)
    if param is None or param.grad is None:
        yield found
        return
    before, version = param.grad, param.grad._version

    def look(_: Tensor) -> None:
        if param.grad is before and before._version == version:
            found.append(before.to_dense().any())

    with param.register_hook(look):
        yield found
    look(before)


def replay(problem: Problem, closure: Closure, *, watch: bool) -> tuple[Gradients, bool]:
    """Return the closure's gradients at the last point, by parameter, and leave no other trace.

    The real call that follows draws the same random numbers, and so the same dropout masks. With
    `watch`, the second result says whether the closure adds to gradients from outside it.
    """
    variables, params = problem.started_parameters(), list(problem.state)
    gradients = [param.grad for param in params]
    current = [variable.memory.clone() for variable in variables]
    try:
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = None if gradient is None else gradient.detach().clone()
        for variable in variables:
            if variable.parameter.requires_grad and variable.group["lr"]:
                variable.memory.copy_(variable.previous)
        torch.clear_autocast_cache()
        devices = [param.device for param in params]
        with (
            random_state_kept(devices),
            _buffers_kept(),
            outside_gradient(params if watch else []) as leftover,
            torch.enable_grad(),
        ):
            closure()
        # Copied, because DDP may reuse a gradient's memory in the next backward pass.
        found = {param: param.grad.detach().clone() for param in params if param.grad is not None}
        return found, any(leftover)
    finally:
        for variable, values in zip(variables, current, strict=True):
            variable.memory.copy_(values)
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = gradient
        torch.clear_autocast_cache()
