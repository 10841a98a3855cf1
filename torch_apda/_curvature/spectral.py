"""A metric `W C W`, for Hessians that are nearly a convolution between two weightings.

One probe measures each image's spectrum `C`. The steps then revise it, ever more seldom, and may
add the weighting `W`, which is kept as the diagonal metric. Any other parameter keeps its diagonal
metric, at a scale that suits the images'.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_apda._curvature import scaling, weighting
from torch_apda._curvature.base import Metric
from torch_apda._curvature.channels import find_channels
from torch_apda._curvature.pairs import SecantMemory, last_pair
from torch_apda._curvature.weighting import Fit, Fitter
from torch_apda._problem import Problem, Step, moving_parameters
from torch_apda._prox.bases import Fourier, bases_for
from torch_apda._prox.frame import (
    Frame,
    Frames,
    MixedFrame,
    Mixing,
    Pair,
    SpectralFrame,
    coordinates,
)
from torch_apda._utils import Axes, Indices, squared_norm
from torch_apda._variables import Buffer, LooseBuffer, Space, Variable

SPECTRUM = Buffer("spectrum", is_real=True)  # C, over each image's peak
_MIXING = LooseBuffer("mixing")  # the root of the matrix across channels
_PROBE = Buffer("probe_step"), Buffer("probe_change")  # after any mixing

_LEAST_RANGE = 2.0  # of a spectrum's peak over its geometric mean
_FIRST_CELLS, _MOST_CELLS = 14, 128  # of W, along each axis; once in use it gains two a step
_TIE = 0.05  # in the spectra's mean logarithm; it goes to Fourier's basis, which costs less
_LATER, _LEAST_GAP = 1.7, 3  # the next revision's step over this one's, and the steps added to that
_STEP_WEIGHT = 0.7  # of each remembered step, beside the probe


@dataclass
class SpectralMetric(Metric):
    buffers = SPECTRUM, _MIXING, *_PROBE
    needs_coupling = True
    bases: Indices = ()  # by parameter: an index into `bases_for`, or -1 for no spectrum
    channel_axes: Axes = ()  # by parameter, from the end; 0 for no matrix across them
    layout: str = ""  # of the problem that was probed
    log_spread: float = 0.0
    probe_gain: float = 0.0
    fits_weighting: bool = True
    steps: int = 0
    next_revision: int = 0

    def suits(self, problem: Problem) -> bool:
        if _layout not in problem.cache:  # the user may edit the problem, which is then set up anew
            problem.cache[_layout] = _layout(problem)
        return problem.cache[_layout] != "" and self.layout in ("", problem.cache[_layout])

    def read_probe(self, step: Step) -> None:
        problem, self.probe_gain = step.problem, step.secant.smoothness()
        for buffer in _PROBE:
            problem.allocate(buffer)
        for x in moving_parameters(step.blocks):
            torch._foreach_copy_(_probe(x), last_pair(step, x))
        bases, channel_axes = [-1] * len(problem.state), [0] * len(problem.state)
        for x in filter(problem.image_axes, moving_parameters(step.blocks)):
            channels = None
            if not scaling.is_dictated(x, step.progress):
                channels = find_channels(problem, _probe(x), problem.image_axes(x))
            log_spread = 0.0
            if channels is not None:
                log_spread = channels.log_spread
                problem.keep(x, _MIXING, channels.root)
                channel_axes[x.index], self.peak = channels.axis, self.probe_gain
                torch._foreach_copy_(_probe(x), _mixed(x, channels.axis, _probe(x)))
            if channels is None or not channels.is_whole:
                bases[x.index], within = self._choose_basis(problem, x, channel_axes[x.index])
                log_spread += within
            self.log_spread = max(self.log_spread, log_spread)
        self.bases, self.channel_axes = tuple(bases), tuple(channel_axes)
        self.layout = _layout(problem)
        if not self.peak:
            problem.release(*self.buffers)

    def _choose_basis(self, problem: Problem, x: Variable, channel_axis: int) -> tuple[int, float]:
        """Its index, and the logarithm of its spectrum's spread.

        The bases share one floor, or the noise in their peaks would decide between them.
        """
        move, change = _probe(x)
        chosen, least, floor = (-1, 0.0), math.inf, None
        for index, basis in enumerate(_bases(problem, x)):
            found = weighting.estimate(basis, [move], [change], _shared(channel_axis))
            peaks = _peaks(found, basis)
            floor = weighting.FLOOR * peaks if floor is None else floor
            logs = found.add_(floor).div_(peaks).log_().mean(), peaks.log().mean()
            log_mean, log_peak = problem.total([torch.stack(logs)])
            if log_mean + log_peak < least - _TIE and log_mean < -math.log(_LEAST_RANGE):
                chosen, least = (index, -log_mean), log_mean + log_peak
                self.peak = self.probe_gain * math.exp(log_peak)
        return chosen

    def spread(self) -> float:
        return math.exp(self.log_spread)

    def note_kinks(self) -> None:
        """A region that has crossed none seems flat, and a weighting would throw it far."""
        self.fits_weighting = False

    def revise(self, step: Step, memory: SecantMemory) -> None:
        self.steps += 1
        problem = step.problem
        can_learn = step.is_resolved() and not step.is_stationary and max(self.bases) >= 0
        if self.next_revision and not (can_learn and self.steps >= self.next_revision):
            return
        problem.allocate(SPECTRUM)
        metrics = {}
        for x in moving_parameters(step.blocks):
            if (basis := self._basis(problem, x)) is None:
                metrics[x] = _rescaled(None if self._channel_axis(x) else x.metric, _probe(x))
                continue
            root, found = self._fit(step, memory, x, basis)
            peaks, axes = _peaks(found, basis), x.coupled_axes()
            peaks = peaks.amax(axes, keepdim=True) if axes else peaks
            torch.div(found, peaks, out=x.buffers[SPECTRUM.key])
            metrics[x] = 1 / (peaks if root is None else peaks * root.square())
        self._set_diagonal(problem, metrics)
        self.next_revision = int(self.steps * _LATER) + _LEAST_GAP

    def _fit(self, step: Step, memory: SecantMemory, x: Variable, basis: Fourier) -> Fit:
        """The last step judges what the probe and the steps before it suggest."""
        axis, earlier = self._channel_axis(x), []
        if memory.gains:  # their sum is one secant pair, which saves most of the transforms
            total = memory.summed(x, self.frames(step)[x], self.probe_gain)
            earlier = [_mixed(x, axis, (total[0].mul_(_STEP_WEIGHT), total[1].mul_(_STEP_WEIGHT)))]
        cells = min(_FIRST_CELLS + 2 * (1 if x.metric is None else self.steps), _MOST_CELLS)
        fitter = Fitter(step.problem, basis, _probe(x), earlier, _shared(axis), cells)
        if scaling.is_dictated(x, step.progress) or x.coupled_axes() or not self.fits_weighting:
            return fitter.at(None if x.metric is None or axis else x.metric.rsqrt())
        judges = [_mixed(x, axis, last_pair(step, x))]
        if is_first := not self.next_revision:  # a first step is too smooth to judge alone
            judges.append(_probe(x))
        return fitter.best(judges, x, is_first=is_first)

    def _set_diagonal(self, problem: Problem, metrics: dict[Variable, Tensor]) -> None:
        """Keep the first image's geometric mean, so that earlier lengths still compare."""
        first = next(x for x in metrics if self._basis(problem, x) or self._channel_axis(x))
        old = 0 if first.metric is None else first.metric.log().mean()
        scale = math.exp(problem.total([(metrics[first].log().mean() - old)[None]])[0])
        self.peak = self.probe_gain / scale
        if (
            any(x.metric is not None for x in problem.variables)
            or sum(metric.numel() for metric in metrics.values()) > 1
        ):
            scaling.store(problem, {x: metric / scale for x, metric in metrics.items()})
        problem.derived.clear()

    def frames(self, step: Step) -> Frames:
        problem, variables = step.problem, moving_parameters(step.blocks)
        known = problem.derived.setdefault(type(self), {})
        for x in (x for x in variables if x not in known):
            if (basis := self._basis(problem, x)) is None:
                known[x] = Frame(x.value)
            else:
                known[x] = SpectralFrame(basis, x.buffers[SPECTRUM.key] + weighting.FLOOR)
            if axis := self._channel_axis(x):
                known[x] = MixedFrame(known[x], Mixing(x.loose(_MIXING), axis), x.value.ndim)
        return {x: known[x] for x in variables}

    def _channel_axis(self, x: Variable) -> int:
        return self.channel_axes[x.index] if len(x.members) == 1 else 0

    def _basis(self, problem: Problem, x: Variable) -> Fourier | None:
        has_none = len(x.members) > 1 or self.bases[x.index] < 0
        return None if has_none else _bases(problem, x)[self.bases[x.index]]


def _probe(x: Variable) -> Pair:
    return x.buffers[_PROBE[0].key], x.buffers[_PROBE[1].key]


def _layout(problem: Problem) -> str:
    """The images and their axes; empty if there are none that it can transform."""
    images = [x for x in problem.variables if not x.is_field and problem.image_axes(x)]
    found = [
        (x.index, problem.image_axes(x), len(_bases(problem, x)))
        for x in images
        if problem.is_in_one_place
    ]
    return str(found) if found else ""


def _bases(problem: Problem, x: Variable) -> list[Fourier]:
    if (x, Fourier) not in problem.cache:
        problem.cache[x, Fourier] = bases_for(Space.of(x.value), problem.image_axes(x))
    return problem.cache[x, Fourier]


def _peaks(found: Tensor, basis: Fourier) -> Tensor:
    """Each image's. One in which the loss is nearly linear has none to go by."""
    peaks = found.amax(basis.axes, keepdim=True)
    return torch.where(peaks > 1e-9 * peaks.max(), peaks, peaks.max())


def _rescaled(metric: Tensor | None, probe: Pair) -> Tensor:
    """The diagonal metric, times the number that makes the probe's response as long as itself."""
    step_sq, change_sq = map(squared_norm, coordinates(metric, Frame(probe[0]), probe))
    factor = (step_sq / change_sq).sqrt().nan_to_num(1, 1).to(probe[0].dtype.to_real())
    return factor if metric is None else factor * metric


def _shared(channel_axis: int) -> Axes:
    return (channel_axis,) if channel_axis else ()


def _mixed(x: Variable, channel_axis: int, pair: Pair) -> Pair:
    """The pair in coordinates whose channels do not affect each other."""
    if not channel_axis:
        return pair
    mixing = Mixing(x.loose(_MIXING), channel_axis)
    return mixing.of_step(pair[0]), mixing.of_gradient(pair[1])
