"""All that changes between steps, and one step from the closure to the new parameters."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_apda.checkpoints.state_dict import Snapshot
from torch_apda.model.variable import PREVIOUS
from torch_apda.optim.oracle import Closure, Measurement, Oracle, Query
from torch_apda.problem.assembly import Group, State
from torch_apda.problem.block import History
from torch_apda.problem.problem import Problem
from torch_apda.steppers.base import Event, Status, Step, Stepper
from torch_apda.steppers.progress import Progress


class Engine:
    """An optimizer never rebinds an attribute of its own, since frameworks' wrappers would catch
    the assignment. What it must replace lives here."""

    groups: list[Group]  # the optimizer's own, once `attach` has been called
    state: State

    def __init__(self, stepper: Stepper, options: Group, fused: bool | None) -> None:
        self.stepper, self.needs, self.fused = stepper, stepper.needs(options), fused
        self.progress = Progress()
        self.built: Problem | None = None
        self.oracle = Oracle()
        self.histories: dict[Tensor, History] = {}
        self._shapes: dict[Tensor, Any] = {}  # of the parameters, at the last set-up
        self._is_changing = False  # it stays true if a change is cut short, as by Ctrl-C

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"built": None, "oracle": Oracle()}

    def attach(self, groups: list[Group], state: State) -> None:
        self.groups, self.state = groups, state

    def step(self, closure: Closure | None) -> Any:
        if closure is not None and self.stepper.is_probing():
            self.notify(Event.RESUMED)
        earlier = None
        if self.needs.same_batch:
            earlier = self.oracle.earlier_gradients(self.problem(), self.progress, closure)
        loss = self.oracle.evaluate(closure)
        problem = self.problem()
        with problem.step_context():
            query = Query(problem, self.stepper, self.progress, self.needs.may_shorten)
            found = self.oracle.measure(query, loss, earlier)
            if found is None:
                return loss
            if not found.is_finite():
                found = self.oracle.backtrack(query, found, closure)
            if found.operator_readings:
                problem.follow_operators(found.operator_readings)
            self._is_changing = True
            self._advance(problem, found)
            self._is_changing = False
        return found.loss

    def _advance(self, problem: Problem, found: Measurement) -> None:
        progress, blocks, secant = self.progress, found.blocks, found.secant
        if sum(block.start() for block in blocks):  # the curvature has changed
            progress.age = 0
        is_stationary = progress.is_stationary(problem, secant)
        is_iterate = not self.stepper.is_probing()
        if is_iterate:
            progress.record(problem, secant, is_stationary)
        options = self.groups[0]
        self.stepper.step(
            Step(problem, blocks, secant, progress, options, found.sums, is_stationary, found.kept)
        )
        progress.age += is_iterate
        progress.steps += 1
        for block in blocks:
            block.write()

    def status(self) -> Status:
        return self.stepper.status(self.problem(), self.progress)

    def notify(self, event: Event) -> None:
        problem = self.problem()
        with self._changing():
            self.stepper.notify(event, problem, self.progress)

    def restart(self) -> None:
        self.built = None  # so that operators are checked, and their norms estimated, afresh
        self.notify(Event.LOSS_CHANGED)
        self.progress.age = 0

    def snapshot(self) -> Snapshot:
        try:
            problem = self.problem()
        except ValueError:  # the last set-up will do, as when only the model has changed device
            if self.built is None:
                raise
            problem = self.built
        return Snapshot(problem, self.histories, self.progress, self.stepper)

    def restore(self, loaded: Snapshot) -> None:
        with self._changing():
            self.histories, self.progress = loaded.histories, loaded.progress
            self.stepper, self.needs = loaded.stepper, loaded.stepper.needs(self.groups[0])
            self._adopt(loaded.problem)

    def problem(self) -> Problem:
        """The problem, set up anew if a parameter, a part or a state entry has been replaced."""
        problem = self.built
        if problem is None or self._is_changing or not problem.is_current(self.groups, self.state):
            problem = self._set_up()
        return problem

    def _set_up(self) -> Problem:
        params = [p for group in self.groups for p in group["params"] if not is_lazy(p)]
        state = {p: self.state[p] for p in params if _fits(self.state.get(p), p)}
        unchanged = {p for p in state if self._shapes.get(p) == p.shape}
        # A parameter that has been grown or pruned keeps its state, but has no last point.
        is_disturbed = self._is_changing or not unchanged.issuperset(self._shapes)
        if is_disturbed:
            lost = {buffer.key for buffer in self.needs.on_demand}
            state = {p: {k: v for k, v in state[p].items() if k not in lost} for p in state}
        cache = None if self.built is None else self.built.cache
        problem = Problem(self.groups, state, self.needs, self.fused, cache)
        with self._changing():
            self.histories = {p: self.histories[p] for p in unchanged if p in self.histories}
            self._adopt(problem)
            if is_disturbed:
                self.progress.age = 0
                self.stepper.notify(Event.BUFFERS_LOST, problem, self.progress)
        return problem

    def _adopt(self, problem: Problem) -> None:
        for block in problem.blocks:
            block.history = self.histories.setdefault(block.variables[0].parameter, History())
        self.state.update(problem.state)
        for param in self.state.keys() - problem.state.keys():
            del self.state[param]
        self._shapes = {p: p.shape for p, entries in problem.state.items() if entries}
        self.built = problem

    @contextmanager
    def _changing(self) -> Iterator[None]:
        self._is_changing = True
        yield
        self._is_changing = False


def _fits(entries: dict[str, Any] | None, param: Tensor) -> bool:
    return getattr((entries or {}).get(PREVIOUS.key), "shape", None) == param.shape
