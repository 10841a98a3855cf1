"""A few probes, now and then, that tell whether the loss is smooth and how it is scaled.

Each probe takes one step's gradient. They displace the last iterate, whose gradient is known,
while the next iterate waits in the `resume` buffer; so the stepper never sees them.

The first probes are a ladder: one displacement, at several lengths. On a smooth loss the gradient's
response is proportional to it. On kinks it never is, and with noise it does not even vanish
at zero. Further probes, in pairs, refine the metric.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
import torch

from torch_apda.model.variable import METRIC, Variable
from torch_apda.problem.problem import Problem
from torch_apda.steppers import equilibration
from torch_apda.steppers.base import Step
from torch_apda.steppers.first_step import is_resolved
from torch_apda.steppers.probes import Probe, on_host
from torch_apda.storage.buffers import Buffer
from torch_apda.utils.numbers import squared_norm

ITERATE, RESPONSE = Buffer("resume"), Buffer("response")

# The ladder's displacements. The others are compared with the first, which later probes repeat.
_RUNGS = (1 / 8, 1 / 64, 1.0, 0.0)
_LENGTH = 2.0  # of the longest probe, over that of the last step
_DISAGREEMENT = 0.25  # between two rungs' responses, relative to the larger
_FIRST_SPREAD, _LATER_SPREAD = 6.0, 3.0  # of the curvatures, that calls for a new metric
_UNCONFIRMED = 300.0  # a response's length is rarely this far under the largest curvature
_MILD = 100.0  # the most uneven change of the metric that needs no restart
_MOST_ROUNDS = 5
_METRIC_RANGE = 1e-20


class Finding(Enum):
    SMOOTH = auto()
    RESCALED = auto()  # smooth, and the metric has changed
    KINKED = auto()
    NOISY = auto()
    ABANDONED = auto()  # the user has moved the parameters


@dataclass
class Survey:
    indices: tuple[int, ...] = ()  # of the parameters under survey; none between surveys
    seed: int = 0  # of the present probe's signs
    length: float = 0.0
    suspect: float = 0.0  # an L_k that has made the step collapse, and that probes should confirm
    rung: int = 0
    probes: int = 0  # after the ladder
    rounds: int = 0  # changes of the metric
    wants_metric: bool = True
    needs_restart: bool = False
    is_parked: bool = False

    def begin(self, step: Step, suspect: float, *, wants_metric: bool) -> None:
        """Call after the stepper has moved."""
        problem = step.problem
        moving = [own for block in step.blocks for own in block.variables if own.rate]
        self.indices = tuple(m.index for own in moving for m in own.members if not own.is_field)
        moved = step.secant.moved or 1e-8 * (step.secant.size or 1.0)
        self.length = _LENGTH * math.sqrt(moved / problem.entries)
        self.rung = self.probes = self.rounds = 0
        self.suspect = suspect
        self.seed, self.wants_metric, self.needs_restart = self.seed + 1, wants_metric, False
        problem.allocate(ITERATE)
        problem.allocate(RESPONSE)
        with problem.exact_arithmetic():
            self._leave_iterate(problem)

    def _variables(self, problem: Problem) -> list[Variable]:
        return problem.largest_units(self.indices)

    def _share(self) -> float:
        return _RUNGS[self.rung]

    def _leave_iterate(self, problem: Problem) -> None:
        for own in self._variables(problem):
            own.buffers["resume"].copy_(own.value)
        self._place(problem)

    def _place(self, problem: Problem) -> None:
        for own in self._variables(problem):
            Probe(own, self.length, self.seed).place(self._share())
            own.write()

    def park(self, problem: Problem) -> None:
        if self.indices and not self.is_parked:
            with problem.exact_arithmetic():
                for own in self._variables(problem):
                    own.value.copy_(own.buffers["resume"])
                    own.write()
            self.is_parked = True

    def unpark(self, problem: Problem) -> None:
        with problem.exact_arithmetic():
            for own in self._variables(problem):
                own.read_value()
            self._leave_iterate(problem)
        self.is_parked = False

    def end(self, problem: Problem, *, resume: bool = True) -> None:
        if resume:
            self.park(problem)
        self.indices, self.is_parked = (), False
        problem.release(ITERATE, RESPONSE)

    def observe(self, step: Step) -> Finding | None:
        """Take in a probe's gradient, and place the next probe; or end with a finding."""
        problem = step.problem
        if self.is_parked:  # a loop without a closure has taken over from `solve`
            self.unpark(problem)
            return None
        variables = self._variables(problem)
        present = {own for block in step.blocks for own in block.variables}
        with problem.exact_arithmetic():
            # 1e-6 |x|^2 allows for the probes' least length.
            allowed = 4 * self.length**2 * problem.entries + 1e-6 * step.secant.size
            if step.secant.moved > allowed:
                self.end(problem, resume=False)
                return Finding.ABANDONED
            if not step.progress.age or not all(own in present for own in variables):
                # A parameter that has no gradient must stay as it is.
                self.indices = tuple(
                    member.index
                    for own in present
                    for member in own.members
                    if member.index in self.indices
                )
                self.end(problem)
                return Finding.ABANDONED
            finding = self._refine(step, variables) if self.probes else self._climb(step, variables)
            if finding is None:
                self._place(problem)
            else:
                self.end(problem)
        return finding

    def _respond(self, variables: list[Variable]) -> dict[Variable, tuple[torch.Tensor, ...]]:
        return {own: Probe(own, self.length, self.seed).respond(self._share()) for own in variables}

    def _climb(self, step: Step, variables: list[Variable]) -> Finding | None:
        if not self._share():
            return (
                Finding.NOISY if step.secant.changed > 1e-8 * step.secant.slope else Finding.KINKED
            )
        responses = self._respond(variables)
        if self.rung:
            shares = [
                own.layout.partial_sum(
                    torch.stack([squared_norm(x) for x in (new - old, new, old)])
                )
                for own, (new, _) in responses.items()
                for old in [own.buffers["response"]]
            ]
            difference, *sizes = step.problem.total(shares)
            # A few kinks may lie in the steps' way and not in the probes'.
            if self.suspect > _UNCONFIRMED * math.sqrt(max(sizes)):
                return Finding.KINKED
            if difference <= _DISAGREEMENT**2 * max(sizes) or _is_rounding(step):
                return self._first_look(step, responses)
        else:
            for own, (response, _) in responses.items():
                own.buffers["response"].copy_(response)
        self.rung += 1
        return None

    def _first_look(
        self, step: Step, responses: dict[Variable, tuple[torch.Tensor, ...]]
    ) -> Finding | None:
        """The loss is smooth. For images, one probe suffices to show that they are well scaled."""
        problem = step.problem
        if not self.wants_metric:
            return Finding.SMOOTH
        self.rung = 0
        if all(problem.spatial_axes(m) for own in responses for m in own.members):
            curvatures = [
                equilibration.curvature(
                    equilibration.Responses(sizes, sizes, probed > 0, problem.spatial_axes(member))
                )
                for own, (_, mask) in responses.items()
                for member, (sizes, probed) in on_host(own, own.buffers["response"].abs(), mask)
            ]
            if equilibration.spread(curvatures) < _tolerated_spread(responses):
                return Finding.SMOOTH
        self.probes, self.seed = 1, self.seed + 1
        return None

    def _refine(self, step: Step, variables: list[Variable]) -> Finding | None:
        responses = self._respond(variables)
        self.probes, self.seed = self.probes + 1, self.seed + 1
        if self.probes % 2:
            for own, (response, _) in responses.items():
                own.buffers["response"].copy_(response)
            return None
        problem, curvatures = step.problem, {}
        arrays: dict[Variable, tuple[np.ndarray, ...]] = {}
        for own, (response, probed) in responses.items():
            metric = torch.ones_like(probed) if own.metric is None else own.metric
            sizes = (own.buffers["response"], response, own.previous, own.previous_gradient)
            for member, (first, second, x, gradient, mask, old) in on_host(
                own, *map(torch.abs, sizes), probed, metric
            ):
                arrays[member] = old, x, gradient
                curvatures[member] = equilibration.curvature(
                    equilibration.Responses(first, second, mask > 0, problem.spatial_axes(member))
                )
        counts = [own.space.shape.numel() for own in curvatures]
        steadied = equilibration.steadied(list(curvatures.values()), counts)
        curvatures, spread = (
            dict(zip(curvatures, steadied, strict=True)),
            equilibration.spread(steadied),
        )
        if spread < _tolerated_spread(responses) and not self.rounds:
            return Finding.SMOOTH
        if not any(curvatures.values()):
            return Finding.RESCALED
        change = self._rescale(problem, variables, curvatures, arrays)
        self.rounds += 1
        return Finding.RESCALED if self.rounds == _MOST_ROUNDS or change < _FIRST_SPREAD else None

    def _rescale(
        self,
        problem: Problem,
        variables: list[Variable],
        curvatures: dict[Variable, equilibration.Curvature | None],
        arrays: dict[Variable, tuple[np.ndarray, ...]],
    ) -> float:
        """Divide the metric by the curvature. Return how unevenly that changed it."""
        known = [own for own in curvatures.values() if own is not None]
        stiffest = max(own.most for own in known)
        typical = math.exp(np.mean([math.log(own.least * own.most) / 2 for own in known]))
        metrics, softest = {}, stiffest
        for member, (old, x, gradient) in arrays.items():
            found, axes = curvatures[member], problem.spatial_axes(member)
            estimate = np.array(typical) if found is None else found.estimate.astype(np.float64)
            if axes and found is not None:
                estimate = equilibration.floored(estimate, old, x, gradient, axes)
            softest = min(softest, max(float(estimate.min()), found.least if found else 0))
            metric = old * (stiffest / estimate)
            coupled = member.coupled_axes()
            metrics[member] = np.broadcast_to(metric.min(coupled, keepdims=True), old.shape)
        longest = max(float(metric.max(initial=0)) for metric in metrics.values())
        # The stiffest entry keeps its step, so after a mild change the stepper can carry on.
        is_mild = stiffest < _MILD * softest and longest < 1e6
        longest = 1.0 if is_mild else longest
        self.needs_restart |= not is_mild
        self.length *= math.sqrt(longest)
        problem.allocate(METRIC)
        for own in variables:
            flat = np.concatenate([metrics[member].ravel() for member in own.members]) / longest
            whole = torch.from_numpy(flat.clip(_METRIC_RANGE)).view(own.space.shape)
            own.buffers["metric"].copy_(own.layout.local(whole).to(own.buffers["metric"].dtype))
        problem.use_metric()
        return stiffest / softest


def _tolerated_spread(variables: Iterable[Variable]) -> float:
    return _FIRST_SPREAD if next(iter(variables)).metric is None else _LATER_SPREAD


def _is_rounding(step: Step) -> bool:
    """Whether the gradient changed, but by no more than its rounding."""
    return bool(step.secant.changed) and not is_resolved(step)
