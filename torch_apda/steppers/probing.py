"""A round of probes, which tells whether the loss is smooth and how it is scaled.

Probes displace the last iterate, whose gradient is known,
while the next iterate waits in a buffer; so the stepper never sees them.

The first probes are one displacement at several scales. On a smooth loss the gradient's response
is proportional to the scale. On kinks it never is, and with noise it does not even vanish at zero.
Further probes, in pairs, refine the metric.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

import torch
from torch import Tensor

from torch_apda.model.variable import Variable
from torch_apda.problem.block import moving_parameters
from torch_apda.problem.problem import Problem
from torch_apda.steppers import metric
from torch_apda.steppers.base import Step
from torch_apda.steppers.first_step import is_resolved
from torch_apda.steppers.metric import RESPONSE, Responses
from torch_apda.steppers.probe import Probe
from torch_apda.storage.buffers import Buffer
from torch_apda.utils.numbers import squared_norm

ITERATE = Buffer("resume")

_SCALES = (1 / 8, 1 / 64, 1.0, 0.0)  # each is compared with the first, which later probes repeat
_LENGTH = 2.0  # of the longest probe, over that of the last step [1.6, 1.0]
_DISAGREEMENT = 0.25  # of two scales' responses: near 0 if smooth, and near 0.9 on kinks
_UNCONFIRMED = 300.0  # a response's length is rarely this far under the largest curvature
_CHANCE_AGREEMENT = 0.1  # the share of displaced entries that loaded values may have in common
_MOST_RESCALINGS = 5  # Ruiz's iteration halves the spread's logarithm each time


class Finding(Enum):
    SMOOTH = auto()
    RESCALED = auto()  # smooth, and the metric has changed
    KINKED = auto()
    NOISY = auto()
    ABANDONED = auto()  # the user has moved the parameters


def can_resolve_probes(problem: Problem) -> bool:
    """Half precision cannot."""
    return problem.storage_roundoff <= torch.finfo(torch.float32).eps


@dataclass
class Probing:
    indices: tuple[int, ...] = ()  # of the parameters being probed; none between rounds
    seed: int = 0  # of the present probe's signs
    length: float = 0.0
    suspect: float = 0.0  # an L_k that has made the step collapse, and that probes should confirm
    scale_index: int = 0
    metric_probes: int = 0  # taken since the loss was found smooth
    rescalings: int = 0
    wants_metric: bool = True
    needs_restart: bool = False
    is_paused: bool = False  # whether the parameters hold the iterate for now
    misses: int = 0  # gradients in a row that were taken while it was paused

    def begin(self, step: Step, suspect: float, *, wants_metric: bool) -> None:
        """Call after the stepper has moved."""
        problem = step.problem
        moving = moving_parameters(step.blocks)
        self.indices = tuple(member.index for x in moving for member in x.members)
        moved = step.secant.moved or 1e-8 * (step.secant.size or 1.0)
        self.length = _LENGTH * math.sqrt(moved / problem.entries)
        self.scale_index = self.metric_probes = self.rescalings = 0
        self.suspect = suspect
        self.seed, self.wants_metric, self.needs_restart = self.seed + 1, wants_metric, False
        problem.allocate(ITERATE)
        problem.allocate(RESPONSE)
        with problem.exact_arithmetic():
            self._leave_iterate(problem)

    def awaits_first(self) -> bool:
        """Whether the next gradient is that of the round's first probe."""
        return not (self.scale_index or self.metric_probes or self.is_paused)

    def pause(self, problem: Problem) -> None:
        """Put the iterate into those entries that still hold the probe, and no others."""
        if self.indices and not self.is_paused:
            with problem.exact_arithmetic():
                for variable in self._variables(problem):
                    variable.read_value()
                    probe = Probe(variable, self.length, self.seed).at(_SCALES[self.scale_index])
                    iterate = variable.buffers[ITERATE.key]
                    parts = variable.value, variable.project(probe), variable.previous, iterate
                    for members in zip(*map(variable.split, parts), strict=True):
                        _take_probe_out(*members)
                    variable.place(variable.value)
            self.is_paused = True

    def resume(self, problem: Problem) -> None:
        """Put the probe back. The parameters, as the user has left them, are the iterate."""
        if self.is_paused:
            with problem.exact_arithmetic():
                for variable in self._variables(problem):
                    variable.read_value()
                self._leave_iterate(problem)
            self.is_paused = False

    def end(self, problem: Problem, *, restore: bool = True) -> None:
        with problem.exact_arithmetic():
            for variable in self._variables(problem) if restore else ():
                variable.place(variable.buffers[ITERATE.key])
        self.indices, self.is_paused = (), False
        problem.release(ITERATE, RESPONSE)

    def observe(self, step: Step) -> Finding | None:
        """Take in a probe's gradient, and place the next probe; or end with a finding."""
        problem = step.problem
        self.length *= step.kept
        self.misses = self.misses + 1 if self.is_paused else 0
        if self.misses > 1:  # `eval()` follows every step, so the probe would never be seen
            self.misses = 0
            self.end(problem, restore=False)
            return Finding.ABANDONED
        if self.is_paused:  # the gradient was taken with no closure, and with no `train()`
            self.resume(problem)
            return None
        if self._was_moved_by_the_user(step):
            self.end(problem, restore=False)
            return Finding.ABANDONED
        variables = self._variables(problem)
        present = {variable for block in step.blocks for variable in block.variables}
        if not step.progress.age or not present.issuperset(variables):
            # A parameter that has no gradient must stay as it is.
            members = {member.index for variable in present for member in variable.members}
            self.indices = tuple(index for index in self.indices if index in members)
            self.end(problem)
            return Finding.ABANDONED
        with problem.exact_arithmetic():
            judge = self._refine_metric if self.metric_probes else self._test_smoothness
            finding = judge(step, variables)
            if finding is None:
                self._place(problem)
            else:
                self.end(problem)
        return finding

    def _variables(self, problem: Problem) -> list[Variable]:
        return problem.largest_units(self.indices)

    def _leave_iterate(self, problem: Problem) -> None:
        for variable in self._variables(problem):
            variable.buffers[ITERATE.key].copy_(variable.value)
        self._place(problem)

    def _place(self, problem: Problem) -> None:
        for variable in self._variables(problem):
            variable.place(Probe(variable, self.length, self.seed).at(_SCALES[self.scale_index]))

    def _was_moved_by_the_user(self, step: Step) -> bool:
        # 1e-6 |x|^2 allows for the probes' least length.
        allowed = 4 * self.length**2 * step.problem.entries + 1e-6 * step.secant.size
        return step.secant.moved > allowed

    def _responses(self, variables: list[Variable]) -> Responses:
        scale = _SCALES[self.scale_index]
        return {x: Probe(x, self.length, self.seed).respond(scale) for x in variables}

    def _test_smoothness(self, step: Step, variables: list[Variable]) -> Finding | None:
        secant = step.secant
        if not _SCALES[self.scale_index]:
            return Finding.NOISY if secant.changed > 1e-8 * secant.slope else Finding.KINKED
        responses = self._responses(variables)
        if not self.scale_index:
            _keep(responses)
        else:
            difference, size = _compared_with_kept(step.problem, responses)
            # A few kinks may lie in the steps' way and not in the probes'.
            if self.suspect > _UNCONFIRMED * math.sqrt(size):
                return Finding.KINKED
            is_rounding = bool(secant.changed) and not is_resolved(step)
            if difference <= _DISAGREEMENT**2 * size or is_rounding:
                return self._begin_metric(step.problem, responses)
        self.scale_index += 1
        return None

    def _begin_metric(self, problem: Problem, responses: Responses) -> Finding | None:
        if not self.wants_metric:
            return Finding.SMOOTH
        self.scale_index = 0
        if metric.fits_at_first_sight(problem, responses):
            return Finding.SMOOTH
        self.metric_probes, self.seed = 1, self.seed + 1
        return None

    def _refine_metric(self, step: Step, variables: list[Variable]) -> Finding | None:
        problem, responses = step.problem, self._responses(variables)
        self.metric_probes, self.seed = self.metric_probes + 1, self.seed + 1
        if self.metric_probes % 2:
            _keep(responses)
            return None
        readings = metric.readings(problem, responses)
        if not self.rescalings and metric.fits(variables, [r.curvature for r in readings]):
            return Finding.SMOOTH
        if not any(reading.curvature for reading in readings):
            return Finding.RESCALED
        change = metric.rescale(problem, variables, readings)
        self.length *= math.sqrt(change.normalisation)
        self.needs_restart |= not change.is_mild
        self.rescalings += 1
        return Finding.RESCALED if change.is_slight or self.rescalings == _MOST_RESCALINGS else None


def _take_probe_out(x: Tensor, probe: Tensor, base: Tensor, iterate: Tensor) -> None:
    """A tensor that was loaded whole agrees with the probe only by chance, as at zeros."""
    is_probe, is_displaced = x == probe, probe != base
    is_edited = _CHANCE_AGREEMENT * is_displaced.sum() < (is_probe & is_displaced).sum()
    torch.where(is_probe & (is_edited | is_probe.all()), iterate, x, out=x)


def _keep(responses: Responses) -> None:
    for variable, response in responses.items():
        variable.buffers[RESPONSE.key].copy_(response.change)


def _compared_with_kept(problem: Problem, responses: Responses) -> tuple[float, float]:
    """The squared lengths of the difference between the two responses, and of the larger."""
    sums = []
    for variable, (new, _) in responses.items():
        old = variable.buffers[RESPONSE.key]
        squares = [squared_norm(x) for x in (new - old, new, old)]
        sums.append(variable.layout.partial_sum(torch.stack(squares)))
    difference, *sizes = problem.total(sums)
    return difference, max(sizes)
