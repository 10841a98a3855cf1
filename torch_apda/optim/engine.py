"""One step, from the closure to the new parameters; and all that changes between steps."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_apda.backends.plain import secant_sums
from torch_apda.optim.replicas import Replicas
from torch_apda.problem.assembly import Group, Needs
from torch_apda.problem.block import Block
from torch_apda.problem.problem import Problem, State, set_rates
from torch_apda.steppers.base import Closure, Step, Stepper
from torch_apda.steppers.progress import Progress
from torch_apda.steppers.step_rules import Secant
from torch_apda.storage.ranks import PartialSum

_SHORTER_SHARES = [0.5 * 0.25**tries for tries in range(14)]


class Measurement(NamedTuple):
    blocks: list[Block]
    secant: Secant
    sums: Sequence[float]  # those that the stepper asked for
    loss_is_finite: bool
    operator_readings: list[Sequence[float]]

    def is_finite(self) -> bool:
        secant = self.secant
        return self.loss_is_finite and math.isfinite(secant.slope + secant.size + secant.changed)


class Engine:
    """An optimizer never rebinds an attribute of its own, since frameworks' wrappers would catch
    the assignment. What it must replace lives here."""

    def __init__(self, needs: Needs, stepper: Stepper) -> None:
        self.needs, self.stepper, self.progress = needs, stepper, Progress()
        self.built: Problem | None = None
        self.replicas = Replicas()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"built": None, "replicas": Replicas()}

    def problem(self, groups: list[Group], state: State) -> Problem:
        """The problem, set up anew if a parameter, a part or a state entry has been replaced."""
        problem = self.built
        if problem is None or not problem.is_current(groups, state):
            if not any(state.values()):  # there is no last point to measure from
                self.progress.age = 0
            cache = {} if problem is None else problem.cache
            problem = self.adopt(Problem(groups, state, self.needs, cache), state)
        return problem

    def adopt(self, problem: Problem, state: State) -> Problem:
        self.built = problem
        state.clear()
        state.update(problem.state)
        return problem

    def step(self, groups: list[Group], state: State, closure: Closure | None) -> Any:
        stepper, progress = self.stepper, self.progress
        earlier = stepper.before_gradient(lambda: self.problem(groups, state), progress, closure)
        loss = self._evaluate(closure)
        problem = self.problem(groups, state)
        with problem.step_context():
            found = self._measure(problem, groups, loss, earlier)
            if found is None:
                return loss
            if not found.is_finite():
                if closure is None or not self._can_go_back(found):
                    raise _not_finite(found, stepper.can_shorten() and closure is None)
                loss, found = self._backtrack(problem, groups, closure, found)
            if found.operator_readings:
                problem.follow_operators(found.operator_readings)
            blocks, secant = found.blocks, found.secant
            if sum(block.start() for block in blocks):  # the curvature has changed
                progress.age = 0
            is_stationary = progress.is_stationary(problem, secant)
            step = Step(problem, blocks, secant, progress, groups[0], found.sums, is_stationary)
            if not stepper.observe_probe(step):
                progress.record(problem, secant, is_stationary)
                stepper.advance(step)
                progress.age += 1
            progress.steps += 1
            _write(blocks)
        return loss

    def _evaluate(self, closure: Closure | None) -> Any:
        if closure is None:
            return None
        with torch.enable_grad(), self.replicas.watching():
            return closure()

    def _measure(
        self, problem: Problem, groups: list[Group], loss: Any, earlier: dict[Tensor, Tensor] | None
    ) -> Measurement | None:
        """Read all that the step needs, with one wait for the device. `None` if nothing moves."""
        blocks = problem.read()
        share, progress = 1 / problem.ranks.count, self.progress
        tensor_rates = [group for group in groups if hasattr(group["lr"], "detach")]
        rates = dict.fromkeys(map(id, tensor_rates), 1.0)  # until they are fetched
        while True:
            blocks = [block for block in blocks if set_rates(block.variables, rates)]
            if not blocks:
                return None
            secant, sums, failures, *others = problem.totals(
                _secant_shares(blocks, earlier, progress.needs_wide_sums()),
                self.stepper.shares(problem, progress, groups[0]),
                self._loss_failures(problem, loss),
                *([group["lr"].detach().reshape(1)] for group in tensor_rates),
                *([bound.reading() * share] for bound in problem.watched),
            )
            if tensor_rates:
                rates = {key: rate[0] * share for key, rate in zip(rates, others, strict=False)}
                if sum(set_rates(block.variables, rates) for block in blocks) < len(blocks):
                    continue  # a group at lr=0 must not count in the secant
            readings = others[len(tensor_rates) :]
            return Measurement(blocks, Secant(*secant), sums, not any(failures), readings)

    def _loss_failures(self, problem: Problem, loss: Any) -> list[PartialSum]:
        """1 if the closure's loss is not finite: a log may give NaN and yet a finite gradient."""
        if not isinstance(loss, Tensor | float) or not self.stepper.can_shorten():
            return []
        if isinstance(loss, Tensor):
            loss = loss.to_local() if hasattr(loss, "to_local") else loss
            if not (problem.fused and loss.numel() == 1):
                return [self.replicas.total(~loss.detach().isfinite().all()[None])]
            loss = loss.item()
        return [self.replicas.total([float(not math.isfinite(abs(loss)))])]

    def _can_go_back(self, found: Measurement) -> bool:
        has_last_point = all(block.has_started() for block in found.blocks)
        return has_last_point and self.stepper.can_shorten() and math.isfinite(found.secant.size)

    def _backtrack(
        self, problem: Problem, groups: list[Group], closure: Closure, failed: Measurement
    ) -> tuple[Any, Measurement]:
        """Shorten the last step until the loss and its gradient are finite."""
        blocks = failed.blocks
        error = _not_finite(failed, False, "Going back towards the last point did not help. ")
        landed = {own: own.value.clone() for block in blocks for own in block.variables}
        try:
            for share in _SHORTER_SHARES:
                for own, x in landed.items():
                    torch.lerp(own.previous, x, share, out=own.value)
                _write(blocks)
                for param in problem.state:
                    param.grad = None
                loss = self._evaluate(closure)
                found = self._measure(problem, groups, loss, None)
                if found is not None and found.is_finite():
                    self.stepper.shorten(found.blocks, self.progress, share)
                    return loss, found
            raise error
        except BaseException:
            for own, x in landed.items():
                own.value.copy_(x)
            _write(blocks)
            raise


def _write(blocks: list[Block]) -> None:
    for block in blocks:
        for variable in block.variables:
            variable.write()


def _secant_shares(
    blocks: list[Block], earlier: dict[Tensor, Tensor] | None, wide: bool
) -> list[PartialSum]:
    if earlier is None:  # last to first, so that the update begins on cached data
        return [share for block in reversed(blocks) for share in block.updates.secant(wide)]
    return [
        secant_sums(own, own.gathered_from(earlier)) for block in blocks for own in block.variables
    ]


def _not_finite(found: Measurement, closure_helps: bool, tried: str = "") -> FloatingPointError:
    variables = [own for block in found.blocks for own in block.variables]
    has_moved = any(block.has_started() for block in found.blocks)
    if not math.isfinite(found.secant.size):
        what, suspects = "A parameter", {own: own.value for own in variables}
        cure = "The problem may be unbounded, or a fixed step too long."
        if not has_moved:
            cure = "It was so at the start: fill in missing values, as with torch.nan_to_num."
    else:
        what, suspects = "A gradient", {own: own.gradient for own in variables}
        if math.isfinite(found.secant.slope + found.secant.changed):
            what = "The loss"
        cure = "Check the loss and the data; a log or a root may need a constraint."
        if closure_helps and has_moved:
            cure += (
                " If the last step left the loss's domain, use solve or optimizer.step(closure), "
                "which take such a step back."
            )
    shapes = [
        tuple(member.space.shape)
        for own, x in suspects.items()
        for member, part in zip(own.members, own.split(x), strict=True)
        if not part.isfinite().all()
    ]
    where = f" (shape {shapes[0]})" if shapes else ""
    return FloatingPointError(
        f"{what} is not finite{where}: it holds NaN or infinity, or overflows. {tried}{cure} "
        "This step changed nothing."
    )
