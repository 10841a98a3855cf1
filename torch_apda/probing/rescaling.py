"""Setting the diagonal metric from the probes. `equilibration.py` has the statistics."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torch_apda.model import METRIC, Variable
from torch_apda.probing import equilibration
from torch_apda.probing.equilibration import Curvature, Samples
from torch_apda.probing.probe import Response, on_host
from torch_apda.problem import Problem
from torch_apda.storage import Buffer

RESPONSE = Buffer("response")  # the first of a pair

Responses = dict[Variable, Response]

_FIRST_SPREAD = 6.0  # of the curvatures, that calls for a metric
_LATER_SPREAD = 3.0  # that calls for a change of it
_MILD = 100.0  # the most uneven change of the metric that needs no restart: probes' own error
_LEAST_METRIC = 1e-20  # its square root, and the inverse's, must fit in single precision


class ProbeReading(NamedTuple):
    """What a pair of probes has shown of one parameter. The arrays are whole, and on the host."""

    member: Variable
    curvature: Curvature | None  # in the present metric
    metric: np.ndarray
    size: np.ndarray  # |x|
    slope: np.ndarray  # |grad f|


class Change(NamedTuple):
    normalisation: float  # what the new metric was divided by, to keep it in range
    is_mild: bool  # whether the stepper can carry on in it
    is_slight: bool  # whether further probes would gain little


def fits(variables: Sequence[Variable], curvatures: Sequence[Curvature | None]) -> bool:
    tolerated = _FIRST_SPREAD if variables[0].metric is None else _LATER_SPREAD
    return equilibration.spread(curvatures) < tolerated


def fits_at_first_sight(problem: Problem, responses: Responses) -> bool:
    """For images, the one response that is kept can show that they are well scaled."""
    if not all(problem.spatial_axes(member) for x in responses for member in x.members):
        return False
    curvatures = []
    for x, response in responses.items():
        kept = x.buffers[RESPONSE.key]
        parts = kept.abs(), kept.real, x.previous_gradient.abs(), response.is_probed
        for member, (sizes, signed, slope, mask) in on_host(problem, x, *parts):
            axes, is_coupled = problem.spatial_axes(member), signed.min(initial=0) < 0
            samples = Samples(sizes, sizes, mask > 0, axes, slope if is_coupled else None)
            curvatures.append(equilibration.curvature(samples))
    return fits(list(responses), curvatures)


def readings(problem: Problem, responses: Responses) -> list[ProbeReading]:
    """From the response that is kept, and these."""
    found = []
    for x, (change, is_probed) in responses.items():
        metric = torch.ones_like(is_probed) if x.metric is None else x.metric
        sizes = map(torch.abs, (x.buffers[RESPONSE.key], change, x.previous, x.previous_gradient))
        for member, (first, second, size, slope, mask, old) in on_host(
            problem, x, *sizes, is_probed, metric
        ):
            samples = Samples(first, second, mask > 0, problem.spatial_axes(member), slope)
            found.append(ProbeReading(member, equilibration.curvature(samples), old, size, slope))
    counts = [reading.member.space.shape.numel() for reading in found]
    steadied = equilibration.steadied([reading.curvature for reading in found], counts)
    return [old._replace(curvature=new) for old, new in zip(found, steadied, strict=True)]


def rescale(
    problem: Problem, variables: Sequence[Variable], found: Sequence[ProbeReading]
) -> Change:
    """`metric <- metric * stiffest / curvature`, so the stiffest entry keeps its step."""
    known = [reading.curvature for reading in found if reading.curvature is not None]
    stiffest = max(curvature.most for curvature in known)
    typical = _typical(known)
    metrics, softest = {}, stiffest
    for reading in found:
        estimate = _estimate(problem, reading, typical)
        metrics[reading.member] = _pooled(reading.metric * (stiffest / estimate), reading.member)
        least = reading.curvature.least if reading.curvature else 0
        softest = min(softest, max(float(estimate.min()), least))

    longest = max(float(metric.max(initial=0)) for metric in metrics.values())
    is_mild = stiffest < _MILD * softest and longest < 1e6
    normalisation = 1.0 if is_mild else longest
    _store(problem, variables, {x: metric / normalisation for x, metric in metrics.items()})
    return Change(normalisation, is_mild, is_slight=stiffest / softest < _FIRST_SPREAD)


def _typical(curvatures: Sequence[Curvature]) -> float:
    """The geometric mean, over tensors, of `sqrt(least * most)`."""
    return math.exp(np.mean([math.log(c.least * c.most) / 2 for c in curvatures]))


def _estimate(problem: Problem, reading: ProbeReading, typical: float) -> np.ndarray:
    """The curvature to divide by. A tensor in which the loss is linear takes the typical one."""
    if reading.curvature is None:
        return np.array(typical)
    estimate = reading.curvature.estimate.astype(np.float64)
    if axes := problem.spatial_axes(reading.member):
        return equilibration.floored(estimate, reading.metric, reading.size, reading.slope, axes)
    return estimate


def _pooled(metric: np.ndarray, member: Variable) -> np.ndarray:
    """Entries that a prox couples must have one step, and take the shortest."""
    return np.broadcast_to(metric.min(member.coupled_axes(), keepdims=True), metric.shape)


def _store(
    problem: Problem, variables: Sequence[Variable], metrics: dict[Variable, np.ndarray]
) -> None:
    problem.allocate(METRIC)
    for variable in variables:
        flat = np.concatenate([metrics[member].ravel() for member in variable.members])
        whole = torch.from_numpy(flat.clip(_LEAST_METRIC)).view(variable.space.shape)
        buffer = variable.buffers[METRIC.key]
        buffer.copy_(variable.layout.local(whole).to(buffer.dtype))
    problem.use_metric()
