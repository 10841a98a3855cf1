"""All that changes between steps, and one step from the closure to the new parameters.

A *trial* is a point whose gradient a stepper wants, but which is not its answer. While the answer
is shown in the parameters, the trial waits in the optimizer's state.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_apda._curvature import scaling
from torch_apda._curvature.edges import stop_short_of_edges
from torch_apda._methods.adam.options import watch_rates
from torch_apda._methods.base import Status, Stepper
from torch_apda._problem import (
    TRIAL,
    Groups,
    History,
    Options,
    Problem,
    Shown,
    State,
    Step,
    largest_entries,
    moving_parameters,
    widen,
)
from torch_apda._problem.block import Blocks
from torch_apda._utils import ComparingOnce, Named, is_in_range, sum_dtype
from torch_apda._variables import ALONE, EXP_AVG, PREVIOUS, Primal, Replicas
from torch_apda.optim._checkpoints import zero
from torch_apda.optim._checkpoints.format import Caller
from torch_apda.optim._checkpoints.state_dict import Snapshot, Target
from torch_apda.optim._oracle import Closure, Measurement, Oracle

_GIVEN_WORK: dict[Any, float] = {"low": 0.0, "high": math.inf}

_CHANCE_AGREEMENT = 0.1  # the share of displaced entries that loaded values may have in common


class Engine(Oracle):
    """An optimizer never rebinds an attribute of its own, since frameworks' wrappers would catch
    the assignment. What it must replace lives here."""

    groups: Groups  # the optimizer's own, once `attach` has been called
    state: State
    gradient_work = math.inf  # `solve` may count it, for as long as it runs

    def __init__(
        self, make_stepper: Callable[[Options], Stepper], options: Options, fused: bool | None
    ) -> None:
        super().__init__(make_stepper(options), Caller(options=tuple(options.items())))
        self._make_stepper = make_stepper
        self.needs, self.fused = self.stepper.needs(options), fused
        self.is_under_zero = zero.is_the_caller()
        self.built: Problem | None = None
        self._replicas: Replicas | None = None
        self.histories: dict[Tensor, History] = {}
        self._places: dict[Tensor, Any] = {}  # each parameter's index and shape, at the last set-up
        self.ignored_keys: set[tuple[int, str]] = set()  # by group; each is reported once
        self._is_changing = False  # it stays true if a change is cut short, as by Ctrl-C

    def __getstate__(self) -> Named:
        return vars(self) | {"built": None, "_replicas": None, "gradient_work": math.inf}

    def attach(self, groups: Groups, state: State) -> None:
        self.groups, self.state = groups, state

    def step(self, closure: Closure | None) -> Any:
        hides_trials = closure is not None and self.caller.closure_makes_gradient
        with ComparingOnce():
            try:
                if hides_trials:
                    self.resume()
                loss, has_stepped = self._take_gradient(closure)
                if hides_trials and self.is_probing():
                    self._take_probes(closure)
                self.progress.steps += has_stepped
            finally:
                if hides_trials:
                    self.pause()
        return loss

    def _take_probes(self, closure: Closure | None) -> None:
        """They are all taken now, so that none is ever seen."""
        gradients = {param: param.grad for param in self.state}
        try:
            while self.is_probing():
                for param in gradients:
                    param.grad = None
                if not self._take_gradient(closure)[1]:
                    self._forget_loss()  # nothing has a gradient any more
        finally:
            for param, gradient in gradients.items():
                param.grad = gradient

    def _take_gradient(self, closure: Closure | None) -> tuple[Any, bool]:
        """Return the closure's result, and whether there was anything to move."""
        earlier = None
        if self.needs.same_batch:
            earlier = self.earlier_gradients(self.problem(), closure)
        loss = self.evaluate(closure, self.state)
        problem = self.problem()
        if self.has_trial() and self.replicas().any(self.progress.shown is Shown.ANSWER):
            self.pause()  # as one rank did, whose gradient is in every rank's mean
        problem.replicas = self.replicas()
        try:
            with problem.exact_arithmetic():
                found = self.measure(problem, loss, earlier)
                if found is None:
                    return loss, False
                if self.widens(problem, *self._sizes(problem, found)):
                    problem = self.problem()
                    problem.replicas = self.replicas()
                    found = self.measure(problem, loss, earlier) or found
                if is_finite := found.is_finite():
                    self._step_from(problem, found)
            if not is_finite:  # the closure must run under the caller's own autocast and TF32
                found = self.backtrack(problem, found, closure)
                with problem.exact_arithmetic():
                    self._step_from(problem, found)
        finally:
            problem.replicas = ALONE
        self.count_step(closure)
        if self.needs.is_guarded:
            watch_rates(self.progress, found.blocks, self.groups)
        return found.loss, True

    def _step_from(self, problem: Problem, found: Measurement) -> None:
        if found.operator_readings:
            problem.follow_operators(found.operator_readings)
        is_users_move = self.progress.is_users_move(problem, found.secant)
        if self._renews_metric(problem, found.blocks):
            again = self.measure(problem, found.loss, blocks=found.blocks) or found
            found = again._replace(loss_value=found.loss_value, kept=found.kept)
        self._is_changing = True
        self._advance(problem, found, is_users_move)
        self._is_changing = False

    def _renews_metric(self, problem: Problem, blocks: Blocks) -> bool:
        may_follow_x = self.progress.avoids_edges or self.needs.takes_preconditioners
        if not may_follow_x or self.has_trial() or self.status().annealing is not None:
            return False
        return scaling.renew(problem, blocks, self.progress)

    def _sizes(self, problem: Problem, found: Measurement) -> Sequence[float]:
        """Those of an entry and of its gradient, at their largest so far."""
        progress, root = self.progress, math.sqrt(problem.entries or 1)
        size = max(progress.peak_x_norm, math.sqrt(found.secant.x_norm_sq)) / root
        slope = max(progress.peak_gradient_norm, math.sqrt(found.secant.gradient_norm_sq)) / root
        if found.is_finite() and (progress.steps >= 2 or (size and slope)):
            return size, slope
        moving = moving_parameters(found.blocks)
        return largest_entries(problem, (x.value for x in moving), (x.gradient for x in moving))

    def widens(self, problem: Problem, size: float, slope: float = 0.0) -> bool:
        """Move the state to double precision if the units need it, or warn if that is no cure."""
        if is_in_range(size, problem.narrowest) and is_in_range(slope, problem.narrowest):
            return False
        if not math.isfinite(size + slope):
            return False
        if problem.narrowest is not sum_dtype(problem.device):
            for entries in self.state.values():
                widen(entries)
            return True
        if self.progress.steps >= 2:  # a later gradient may be that of a step which overshot
            return False
        self.progress.warn_once(
            "units",
            f"The parameters are of size {size:.0e} and their gradients {slope:.0e}. The squares "
            f"do not fit in {problem.narrowest}, so the result may be wrong. Rescale the data and "
            "the loss towards 1.",
        )
        return False

    def replicas(self) -> Replicas:
        """The first call communicates, so every rank must make it."""
        if self._replicas is None:
            is_given = "tau" in self.options or all(group.get("adam") for group in self.groups)
            params = [] if self.is_under_zero else list(self.state)
            self._replicas = Replicas.of(params, needs_agreement=not is_given)
        return self._replicas

    def _advance(self, problem: Problem, found: Measurement, is_users_move: bool) -> None:
        progress = self.progress
        if sum(block.start() for block in found.blocks):  # the curvature has changed
            progress.age = 0
        step = self._as_step(problem, found, is_users_move)
        progress.shortest_move, progress.longest_move = 0.0, math.inf
        iterates_loss = self.stepper.probe(step)
        if iterates_loss is None:
            self._iterate(step)
        elif not self.status().is_probing:
            again = self.measure(problem, None, blocks=found.blocks) or found
            self._iterate(self._as_step(problem, again, is_users_move)._replace(loss=iterates_loss))
        if answer := self.stepper.answer(problem):
            TRIAL.save(problem, list(answer))
        elif self.has_trial():
            problem.release(TRIAL.buffer)
        progress.shown = Shown.TRIAL if answer else Shown.ITERATE
        for block in found.blocks:
            for variable in block.variables:
                variable.write()

    def _iterate(self, step: Step) -> None:
        self.progress.record(step.problem, step.secant, step.is_stationary)
        self.stepper.step(step)
        self.progress.age += 1
        if self.progress.avoids_edges:
            self.progress.shortest_move = 0.0
            stop_short_of_edges(step.blocks)

    def _as_step(self, problem: Problem, found: Measurement, is_users_move: bool) -> Step:
        return Step(
            problem,
            found.blocks,
            found.secant,
            self.progress,
            options=self.groups[0],
            sums=found.sums,
            loss=found.loss_value[0] if found.loss_value else math.nan,
            is_stationary=self.progress.is_stationary(problem, found.secant),
            kept=found.kept,
            is_users_move=is_users_move,
            gradient_work=_GIVEN_WORK.get(self.groups[0].get("gradient_cost"), self.gradient_work),
        )

    def status(self) -> Status:
        return self.stepper.status(self.progress)

    def has_trial(self) -> bool:
        return self.progress.shown is not Shown.ITERATE

    def is_probing(self) -> bool:
        return self.has_trial() and self.status().is_probing

    def pause(self) -> None:
        """Leave the answer so far in the parameters, if they hold a trial."""
        if self.progress.shown is Shown.TRIAL:
            with self._changing(problem := self.problem()):
                if answer := self.stepper.answer(problem):  # a new set-up may have lost it
                    show_answer(answer)
                    self.progress.shown = Shown.ANSWER

    def resume(self) -> None:
        """If the user has changed the parameters, the run carries on from those."""
        if self.progress.shown is Shown.ANSWER:
            with self._changing(problem := self.problem()):
                if (answer := self.stepper.answer(problem)) and show_trial(problem, answer):
                    self.progress.shown = Shown.TRIAL

    def _forget_loss(self) -> None:
        self.pause()
        with self._changing(problem := self.problem()):
            self.stepper.restart(problem, self.progress)
            problem.release(TRIAL.buffer)
            self.progress.shown = Shown.ITERATE

    def restart(self) -> None:
        self.built = None  # so that operators are checked, and their norms estimated, afresh
        self._forget_loss()
        self.progress.age = 0

    @property
    def options(self) -> Options:
        """The shared options that are in force."""
        return dict(self.caller.options)

    def change_options(self, options: Options) -> None:
        """If they call for another stepper, it starts from the answer so far, with the duals."""
        stepper = self._make_stepper(options)
        needs, problem = stepper.needs(options), self.problem()
        if type(stepper) is not type(self.stepper) or needs != self.needs:
            Problem(self.groups, {}, needs, self.fused, problem.cache)  # it may be refused
            self.pause()
            self._is_changing = True  # the next set-up drops what the old stepper kept
            self.stepper = stepper
            self.needs = needs
            self.progress.shown = Shown.ITERATE
        self.caller.options = tuple(options.items())

    def snapshot(self) -> Snapshot:
        try:
            problem = self.problem()
        except ValueError:  # the last set-up will do, as when only the model has changed device
            if self.built is None or not self.built.state.keys() >= _places(self.groups).keys():
                raise
            problem = self.built
        return Snapshot(problem, self.histories, self.progress, self.stepper, self.caller)

    def target(self, problem: Problem) -> Target:
        return Target(problem, self.options, self._make_stepper, self.fused)

    def restore(self, loaded: Snapshot) -> None:
        with self._changing(loaded.problem):
            self.histories, self.progress = loaded.histories, loaded.progress
            self.caller = loaded.caller
            self.stepper, self.needs = loaded.stepper, loaded.stepper.needs(self.options)
            self._adopt(loaded.problem)

    def problem(self) -> Problem:
        """The problem, set up anew if a parameter, a part or a state entry has been replaced."""
        problem = self.built
        if (
            problem is None
            or self._is_changing
            or not problem.fingerprint.matches(self.groups, self.state)
        ):
            problem = self._set_up()
        return problem

    def _set_up(self) -> Problem:
        if self.is_under_zero and zero.was_loaded(self.state):
            last = self.built or Problem(self.groups, {}, self.needs, self.fused)
            self.restore(loaded := zero.load(self.state, self.target(last)))
            return loaded.problem
        places = _places(self.groups)
        state = {p: self.state[p] for p in places if _fits(self.state.get(p), p)}
        unchanged = {p for p in state if self._places.get(p) == places[p]}
        # A parameter that has been grown or pruned keeps its state, but has no last point.
        is_disturbed = self._is_changing or not unchanged.issuperset(self._places)
        if is_disturbed:
            lost = {buffer.key for buffer in self.needs.on_demand}
            state = {p: {k: v for k, v in state[p].items() if k not in lost} for p in state}
        cache = None if self.built is None else self.built.cache
        problem = Problem(self.groups, state, self.needs, self.fused, cache)
        with self._changing(problem):
            self.histories = {p: self.histories[p] for p in unchanged if p in self.histories}
            self.stepper.renumber(self._origins(problem, state, places))
            self._adopt(problem)
            if is_disturbed:
                self.progress.age, self.progress.shown = 0, Shown.ITERATE
            if is_disturbed and self.needs.on_demand:  # those buffers are gone
                self.stepper.restart(problem, self.progress)
        return problem

    def _origins(self, problem: Problem, carried: State, places: State) -> dict[int, int]:
        """The last index of each parameter whose running means have been carried over.

        A new parameter that has been given such means stands for the one whose place it took.
        """
        vacated = {index for p, (index, _) in self._places.items() if p not in places}
        origins = {}
        for p, (index, _) in places.items():
            means = {EXP_AVG.key, PREVIOUS.key} & problem.state[p].keys() & {*carried.get(p, ())}
            if means and (p in self._places or index in vacated):
                origins[index] = self._places[p][0] if p in self._places else index
        return origins

    def _adopt(self, problem: Problem) -> None:
        for block in problem.blocks:
            block.history = self.histories.setdefault(block.variables[0].parameter, History())
        self.state.update(problem.state)
        for param in self.state.keys() - problem.state.keys():
            del self.state[param]
        self._places = {p: place for p, place in _places(self.groups).items() if problem.state[p]}
        self.built = problem

    @contextmanager
    def _changing(self, problem: Problem) -> Iterator[None]:
        self._is_changing = True
        with problem.exact_arithmetic():
            yield
        self._is_changing = False


def _places(groups: Groups) -> dict[Tensor, Any]:
    params = [param for group in groups for param in group["params"]]
    return {p: (index, p.shape) for index, p in enumerate(params) if not is_lazy(p)}


def _fits(entries: Named | None, param: Tensor) -> bool:
    shapes = (getattr((entries or {}).get(x.key), "shape", None) for x in (PREVIOUS, EXP_AVG))
    return param.shape in shapes


def show_answer(answer: Primal) -> None:
    """Put it into those entries that still hold the trial, and no others."""
    for x, point in answer.items():
        x.read_value()
        parts = x.value, TRIAL.of(x), point
        for value, trial, shown in zip(*map(x.split, parts), strict=True):
            # A tensor that was loaded whole agrees with the trial only by chance, as at zeros.
            is_trial, is_displaced = value == trial, trial != shown
            is_edited = _CHANCE_AGREEMENT * is_displaced.sum() < (is_trial & is_displaced).sum()
            torch.where(is_trial & (is_edited | is_trial.all()), shown, value, out=value)
        x.place(x.value)


def show_trial(problem: Problem, answer: Primal) -> bool:
    """Unless the user has edited the answer. Return whether the trial is back."""
    for x in answer:
        x.read_value()
    edits = [(x.value != x.project(point)).any()[None] for x, point in answer.items()]
    if problem.total(edits)[0]:
        return False
    TRIAL.restore(list(answer))
    return True
