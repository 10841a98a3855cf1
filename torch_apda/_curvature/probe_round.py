"""A round of probes, which tells whether the loss is smooth and how it is scaled.

The iterate's gradient comes first. Probes then displace the iterate, and the step from it waits
until the round has ended, so that it can use what they found. A stepper never sees a probe.

The first probes are one displacement at several scales. On a smooth loss the gradient's response
is proportional to the scale. On kinks it never is, and with noise it does not even vanish at zero.
Further probes, in pairs, refine the metric.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_apda._curvature import rescaling
from torch_apda._curvature.probe import Probe
from torch_apda._curvature.rescaling import RESPONSE, Responses
from torch_apda._problem import (
    Block,
    Mode,
    Problem,
    Progress,
    Step,
    moving_indices,
    moving_parameters,
)
from torch_apda._utils import Indices, as_real, squared_norm
from torch_apda._variables import Buffer, Variable

# Probes are compared with a variable's `previous` point and gradient, so those two wait here.
_EARLIER, _EARLIER_GRADIENT = Buffer("earlier"), Buffer("earlier_gradient")
BUFFERS = _EARLIER, _EARLIER_GRADIENT, RESPONSE

_SCALES = (1 / 8, 1 / 64, 1.0, 0.0)  # each is compared with the first, which later probes repeat
# Of roundoff, in a probe's least length. A set such as a simplex may hide the stiffest direction
# from the steps, but its curvature still magnifies rounding, which must not pass for kinks.
_HIDDEN_UNITS = 1e5
_MOST_RISE = 0.005  # of the objective: by a probe's penalties, and as much by its loss
_DISAGREEMENT = 0.25  # of two scales' responses: near 0 if smooth, and near 0.9 on kinks
_UNCONFIRMED = 300.0  # a response's length is rarely this far under the largest curvature
_MOST_RESCALINGS = 5  # Ruiz's iteration halves the spread's logarithm each time

_SUSPECT_RANGE = 10.0  # of the secants' curvatures; within it a diagonal metric gains little
_EAGER_RANGE = 1.01  # for a stepper that can use more: the first secants see little of the range
_PATIENCE = 32  # steps, after which even a narrow range is looked into: stiff entries hide others
_COLLAPSE = 30.0  # the fall of tau that suggests a kink
_LATER = 10  # the next round's step over the last one's
_LEAST_GAP = 8  # steps between rounds
_MOST_REQUESTS = 3  # rounds that may hold up `solve`
_MOST_ROUNDS = 40  # from the last on, the metric is fixed and the convergence proofs apply


def can_resolve_probes(problem: Problem) -> bool:
    """Half precision cannot."""
    return problem.storage_roundoff <= torch.finfo(torch.float32).eps


@dataclass
class ProbeRound:
    indices: Indices = ()  # of the parameters being probed; none between rounds
    seed: int = 0  # of the present probe's signs
    length: float = 0.0  # for each entry; the longest probe is as long as the last step
    suspect: float = 0.0  # an L_k that has halted the steps, and that probes should confirm
    least_loss: float = 0.0  # tau |g|^2 / 2, since a plain loop does not give the loss
    most_loss_rise: float = 0.0  # |d|^2 / (2 tau), for a probe of the first scale
    scale_index: int = 0
    metric_probes: int = 0  # taken since the loss was found smooth
    rescalings: int = 0
    needs_restart: bool = False
    loss: float = 0.0  # at the iterate

    def begin(self, step: Step, suspect: float) -> None:
        """Hold the iterate and its gradient, and place the first probe."""
        problem, moving = step.problem, moving_parameters(step.blocks)
        self.indices = moving_indices(step.blocks)
        self.seed += 1
        self.loss = step.loss
        self.suspect = suspect
        self.scale_index = self.metric_probes = self.rescalings = 0
        self.needs_restart = False
        step_norm_sq = step.secant.step_norm_sq or 1e-8 * (step.secant.x_norm_sq or 1.0)
        if any(x.constraint and x.coupled_axes() for x in moving):
            least = (_HIDDEN_UNITS * problem.storage_roundoff) ** 2 * step.secant.x_norm_sq
            step_norm_sq = max(step_norm_sq, least)
        self.length = math.sqrt(step_norm_sq / problem.entries)
        tau, norm_sq = step.progress.tau, (_SCALES[0] * self.length) ** 2 * problem.entries
        self.least_loss = tau * step.secant.gradient_norm_sq / 2
        self.most_loss_rise = norm_sq / (2 * tau) if tau else 0.0
        for buffer in BUFFERS:
            problem.allocate(buffer)
        for x in moving:
            x.buffers[_EARLIER.key].copy_(x.previous)
            x.buffers[_EARLIER_GRADIENT.key].copy_(x.previous_gradient)
        for x in (x for block in step.blocks for x in block.variables):
            x.remember()  # a field too, whose last move would pass for part of the probe
        self.place(step)

    def is_at_first(self) -> bool:
        return not (self.scale_index or self.metric_probes)

    def read(self, step: Step, *, may_rescale: bool) -> Mode | None:
        """Take in a probe's gradient. Return what the loss is, or `None` for another probe."""
        self.length *= step.kept
        if self.metric_probes:
            return self._refine_metric(step)
        if (found := self._test_smoothness(step)) is not Mode.SMOOTH or not may_rescale:
            return found
        self.scale_index = 0
        self.metric_probes = 1
        self.seed += 1
        return None

    def coupling(self, step: Step) -> float:
        """The share of entries that responded against their move, in this probe and the last step.

        In denoising and inpainting none do, but for rounding.
        """
        counts = []
        for x in self._variables(step.problem):
            points = x.value, x.previous, x.buffers[_EARLIER.key]
            gradients = x.gradient, x.previous_gradient, x.buffers[_EARLIER_GRADIENT.key]
            for k in range(2):
                move, change = (as_real(y[k] - y[k + 1]).sign_() for y in (points, gradients))
                agreement = move.mul_(change)
                counts.append(
                    x.layout.partial_sum(torch.stack([agreement.sum(), agreement.abs_().sum()]))
                )
        signed, unsigned = step.problem.total(counts)
        return (1 - signed / unsigned) / 2 if unsigned else 0.0

    def place(self, step: Step) -> None:
        if self.metric_probes or not self.scale_index:  # the scales to compare share one length
            self._shorten(step)
        for variable in self._variables(step.problem):
            variable.value.copy_(self._point(step.problem, variable, _SCALES[self.scale_index]))
        # The last term allows for the probes' least length.
        longest_sq = 4 * self.length**2 * step.problem.entries + 1e-6 * step.secant.x_norm_sq
        step.progress.longest_move = math.sqrt(longest_sq)

    def has_all_gradients(self, step: Step) -> bool:
        present = {variable for block in step.blocks for variable in block.variables}
        return step.progress.age > 0 and present.issuperset(self._variables(step.problem))

    def end(self, problem: Problem, returning: Sequence[Block] = ()) -> None:
        """The `returning` blocks get the iterate and its gradient back; the rest stay put."""
        for x in moving_parameters(returning):
            if all(member.index in self.indices for member in x.members):
                x.go_back()
        for x in self._variables(problem):
            x.previous.copy_(x.buffers[_EARLIER.key])
            x.previous_gradient.copy_(x.buffers[_EARLIER_GRADIENT.key])
        self.abandon(problem)

    def abandon(self, problem: Problem) -> None:
        for x in self._variables(problem):
            problem.derived.pop((Probe, x), None)
        self.indices = ()
        problem.release(*BUFFERS)

    def _variables(self, problem: Problem) -> list[Variable]:
        return problem.largest_units(self.indices)

    def _probe(self, problem: Problem, x: Variable) -> Probe:
        """Each is used several times."""
        settings, probe = problem.derived.get((Probe, x), (None, None))
        if settings != (self.length, self.seed):
            probe = Probe(x, self.length, self.seed)
            problem.derived[Probe, x] = (self.length, self.seed), probe
        return probe

    def _point(self, problem: Problem, variable: Variable, scale: float) -> Tensor:
        return variable.project(self._probe(problem, variable).at(scale))

    def _shorten(self, step: Step) -> None:
        """A plain loop may show the probe to the user, so it must hardly raise the objective."""
        probes = {
            x: self._point(step.problem, x, _SCALES[0]) for x in self._variables(step.problem)
        }
        before, after = step.penalties(lambda x: x.previous, lambda x: probes.get(x, x.previous))
        if not math.isfinite(before + after):
            before = after = 0.0
        if (allowed := _MOST_RISE * (before + self.least_loss)) > 0:
            loss_rise = self.most_loss_rise if self.metric_probes else 0.0  # kinks need long probes
            excess = max((after - before) / allowed, math.sqrt(loss_rise / allowed), 1.0)
            self.length, self.most_loss_rise = self.length / excess, self.most_loss_rise / excess**2

    def _responses(self, problem: Problem) -> Responses:
        scale, variables = _SCALES[self.scale_index], self._variables(problem)
        return {x: self._probe(problem, x).respond(scale) for x in variables}

    def _test_smoothness(self, step: Step) -> Mode | None:
        secant = step.secant
        if not _SCALES[self.scale_index]:
            is_noisy = secant.change_norm_sq > 1e-8 * secant.gradient_norm_sq
            return Mode.NOISY if is_noisy else Mode.KINKED
        responses = self._responses(step.problem)
        if not self.scale_index:
            _keep(responses)
        else:
            difference, size = _compared_with_kept(step.problem, responses)
            if self.suspect > _UNCONFIRMED * math.sqrt(size):
                return Mode.KINKED  # a few kinks lie in the steps' way, and not in the probes'
            is_rounding = bool(secant.change_norm_sq) and not step.is_resolved()
            if difference <= _DISAGREEMENT**2 * size or is_rounding:
                return Mode.SMOOTH
        self.scale_index += 1
        return None

    def _refine_metric(self, step: Step) -> Mode | None:
        problem, responses = step.problem, self._responses(step.problem)
        variables = list(responses)
        self.metric_probes, self.seed = self.metric_probes + 1, self.seed + 1
        if self.metric_probes % 2:
            _keep(responses)
            return None
        readings = rescaling.readings(problem, responses)
        if not self.rescalings and rescaling.fits(variables, [r.curvature for r in readings]):
            return Mode.VERIFIED
        if not any(reading.curvature for reading in readings):
            return Mode.SMOOTH
        change = rescaling.rescale(problem, variables, readings)
        self.length *= math.sqrt(change.normalisation)
        self.needs_restart |= not change.is_mild
        self.rescalings += 1
        is_done = change.is_slight or self.rescalings == _MOST_RESCALINGS
        return Mode.SMOOTH if is_done else None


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


@dataclass
class ProbeSchedule:
    count: int = 0  # rounds of probes so far
    earliest: int = 3  # the step from which a reason counts
    latest: int = _PATIENCE  # the step at which none is needed
    last: int = 0
    most_smoothness: float = 0.0
    least_curvature: float = math.inf
    longest_tau: float = 0.0
    is_requested: bool = False
    requests: int = 0

    @classmethod
    def starting_at(cls, steps: int) -> "ProbeSchedule":
        return cls(earliest=steps + cls.earliest, latest=steps + cls.latest)

    def request(self) -> None:
        """Ask for probes at the next step, unless that has been asked too often."""
        if not self.is_requested:
            self.requests += 1
            self.is_requested = not self.has_given_up()

    def allows_turn(self, steps: int) -> bool:
        """Whether the steps for kinks have had as long as all that went before."""
        return steps >= 2 * self.last + _LEAST_GAP

    def has_given_up(self) -> bool:
        return self.requests > _MOST_REQUESTS

    def is_due(self, step: Step, *, is_eager: bool) -> bool:
        progress, secant = step.progress, step.secant
        if not secant.step_norm_sq or self.count >= _MOST_ROUNDS:
            return False
        self.longest_tau = max(self.longest_tau, progress.tau)
        if not step.is_stationary:
            self.most_smoothness = max(self.most_smoothness, secant.smoothness())
            self.least_curvature = min(self.least_curvature, secant.curvature())
        if self._has_collapsed(progress) and progress.steps >= self.last + _LEAST_GAP:
            return True
        if step.is_stationary and self.count:
            return False
        suspect_range = _EAGER_RANGE if is_eager else _SUSPECT_RANGE
        has_reason = self.most_smoothness > suspect_range * self.least_curvature
        has_reason |= not self.count and (len(step.problem.blocks) > 1 or progress.has_stalled())
        earliest = self.earliest if is_eager else self.earliest + 1  # an easy run is then over
        return progress.steps >= (earliest if has_reason else self.latest)

    def _has_collapsed(self, progress: Progress) -> bool:
        return progress.tau * _COLLAPSE < self.longest_tau

    def suspect(self, progress: Progress) -> float:
        """The `L_k` that has brought the steps to a halt, if one has."""
        has_halted = self._has_collapsed(progress) or progress.has_stalled()
        return progress.trusted_smoothness if has_halted else 0.0

    def postpone(self, steps: int) -> None:
        self.count += 1
        self.last = steps
        self.longest_tau = 0.0
        self.is_requested = False
        self.earliest = _LATER * steps + _LEAST_GAP
        self.latest = 4 * self.earliest
        self.most_smoothness, self.least_curvature = 0.0, math.inf
