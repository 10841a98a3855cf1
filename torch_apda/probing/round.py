"""A round of probes, which tells whether the loss is smooth and how it is scaled.

Probes displace the last iterate, whose gradient is known,
while the next iterate waits in a buffer; so the stepper never sees them.

The first probes are one displacement at several scales. On a smooth loss the gradient's response
is proportional to the scale. On kinks it never is, and with noise it does not even vanish at zero.
Further probes, in pairs, refine the metric.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_apda.model.variable import Variable
from torch_apda.probing import rescaling
from torch_apda.probing.probe import Probe
from torch_apda.probing.rescaling import RESPONSE, Responses
from torch_apda.problem.block import moving_parameters
from torch_apda.problem.problem import Problem
from torch_apda.run.mode import Mode
from torch_apda.run.saved_point import SavedPoint
from torch_apda.run.step import Step
from torch_apda.utils.numbers import squared_norm

_ITERATE = SavedPoint("resume")
BUFFERS = _ITERATE.buffer, RESPONSE

_SCALES = (1 / 8, 1 / 64, 1.0, 0.0)  # each is compared with the first, which later probes repeat
_LENGTH = 2.0  # of the longest probe, over that of the last step [1.6, 1.0]
_DISAGREEMENT = 0.25  # of two scales' responses: near 0 if smooth, and near 0.9 on kinks
_UNCONFIRMED = 300.0  # a response's length is rarely this far under the largest curvature
_CHANCE_AGREEMENT = 0.1  # the share of displaced entries that loaded values may have in common
_MOST_RESCALINGS = 5  # Ruiz's iteration halves the spread's logarithm each time


def can_resolve_probes(problem: Problem) -> bool:
    """Half precision cannot."""
    return problem.storage_roundoff <= torch.finfo(torch.float32).eps


@dataclass
class ProbeRound:
    indices: tuple[int, ...] = ()  # of the parameters being probed; none between rounds
    seed: int = 0  # of the present probe's signs
    length: float = 0.0
    suspect: float = 0.0  # an L_k that has made the step collapse, and that probes should confirm
    scale_index: int = 0
    metric_probes: int = 0  # taken since the loss was found smooth
    rescalings: int = 0
    wants_metric: bool = True
    needs_restart: bool = False

    def begin(self, step: Step, suspect: float, *, wants_metric: bool) -> None:
        """Call after the stepper has moved."""
        problem = step.problem
        moving = moving_parameters(step.blocks)
        self.indices = tuple(member.index for x in moving for member in x.members)
        moved = step.secant.step_norm_sq or 1e-8 * (step.secant.x_norm_sq or 1.0)
        self.length = _LENGTH * math.sqrt(moved / problem.entries)
        self.scale_index = self.metric_probes = self.rescalings = 0
        self.suspect = suspect
        self.seed, self.wants_metric, self.needs_restart = self.seed + 1, wants_metric, False
        problem.allocate(RESPONSE)
        self.resume(problem)

    def is_at_first(self) -> bool:
        return not (self.scale_index or self.metric_probes)

    def pause(self, problem: Problem) -> None:
        """Put the iterate into those entries that still hold the probe, and no others."""
        for variable in self._variables(problem):
            variable.read_value()
            probe = variable.project(self._point(variable))
            parts = variable.value, probe, variable.previous, _ITERATE.of(variable)
            for members in zip(*map(variable.split, parts), strict=True):
                _take_probe_out(*members)
            variable.place(variable.value)

    def resume(self, problem: Problem) -> None:
        """Place the probe. The parameters, as they are now, wait as the iterate."""
        _ITERATE.save(problem, self._variables(problem))
        self._place(problem)

    def end(self, problem: Problem, *, restore: bool = True) -> None:
        _ITERATE.restore(self._variables(problem) if restore else [])
        self.indices = ()
        problem.release(*BUFFERS)

    def ends_early(self, step: Step) -> bool:
        """End the round if the user has moved the parameters, or frozen some."""
        problem, secant = step.problem, step.secant
        # 1e-6 |x|^2 allows for the probes' least length.
        longest = math.sqrt(4 * self.length**2 * problem.entries + 1e-6 * secant.x_norm_sq)
        if step.is_users_move(secant.step_norm_sq, longest):
            self.end(problem, restore=False)
            return True
        present = {variable for block in step.blocks for variable in block.variables}
        if step.progress.age and present.issuperset(self._variables(problem)):
            return False
        # A parameter that has no gradient must stay as it is.
        members = {member.index for variable in present for member in variable.members}
        self.indices = tuple(index for index in self.indices if index in members)
        self.end(problem)
        return True

    def read(self, step: Step) -> Mode:
        """Take in a probe's gradient. Place the next probe, or end with what the loss is."""
        judge = self._refine_metric if self.metric_probes else self._test_smoothness
        mode = judge(step, self._variables(step.problem))
        (self._place if mode is Mode.PROBING else self.end)(step.problem)
        return mode

    def _variables(self, problem: Problem) -> list[Variable]:
        return problem.largest_units(self.indices)

    def _point(self, variable: Variable) -> Tensor:
        return Probe(variable, self.length, self.seed).at(_SCALES[self.scale_index])

    def _place(self, problem: Problem) -> None:
        for variable in self._variables(problem):
            variable.place(self._point(variable))

    def _responses(self, variables: list[Variable]) -> Responses:
        scale = _SCALES[self.scale_index]
        return {x: Probe(x, self.length, self.seed).respond(scale) for x in variables}

    def _test_smoothness(self, step: Step, variables: list[Variable]) -> Mode:
        secant = step.secant
        if not _SCALES[self.scale_index]:
            return (
                Mode.NOISY
                if secant.change_norm_sq > 1e-8 * secant.gradient_norm_sq
                else Mode.KINKED
            )
        responses = self._responses(variables)
        if not self.scale_index:
            _keep(responses)
        else:
            difference, size = _compared_with_kept(step.problem, responses)
            # A few kinks may lie in the steps' way and not in the probes'.
            if self.suspect > _UNCONFIRMED * math.sqrt(size):
                return Mode.KINKED
            is_rounding = bool(secant.change_norm_sq) and not step.is_resolved()
            if difference <= _DISAGREEMENT**2 * size or is_rounding:
                return self._begin_metric(step.problem, responses)
        self.scale_index += 1
        return Mode.PROBING

    def _begin_metric(self, problem: Problem, responses: Responses) -> Mode:
        if not self.wants_metric:
            return Mode.VERIFIED
        self.scale_index = 0
        if rescaling.fits_at_first_sight(problem, responses):
            return Mode.VERIFIED
        self.metric_probes, self.seed = 1, self.seed + 1
        return Mode.PROBING

    def _refine_metric(self, step: Step, variables: list[Variable]) -> Mode:
        problem, responses = step.problem, self._responses(variables)
        self.metric_probes, self.seed = self.metric_probes + 1, self.seed + 1
        if self.metric_probes % 2:
            _keep(responses)
            return Mode.PROBING
        readings = rescaling.readings(problem, responses)
        if not self.rescalings and rescaling.fits(variables, [r.curvature for r in readings]):
            return Mode.VERIFIED
        if not any(reading.curvature for reading in readings):
            return Mode.SMOOTH
        change = rescaling.rescale(problem, variables, readings)
        self.length *= math.sqrt(change.normalisation)
        self.needs_restart |= not change.is_mild
        self.rescalings += 1
        return (
            Mode.SMOOTH if change.is_slight or self.rescalings == _MOST_RESCALINGS else Mode.PROBING
        )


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
