"""Setting the diagonal metric from the probes. `equilibration.py` has the statistics."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_apda.metrics import scaling
from torch_apda.model import Variable
from torch_apda.probing import equilibration
from torch_apda.probing.equilibration import Curvature
from torch_apda.probing.probe import Response, on_host
from torch_apda.problem import Problem
from torch_apda.storage import Buffer

RESPONSE = Buffer("response")  # the first of a pair

Responses = dict[Variable, Response]

FIRST_SPREAD = 6.0  # of the curvatures, that calls for a metric
_LATER_SPREAD = 3.0  # that calls for a change of it
_LEAST_METRIC = 1e-20  # its square root, and the inverse's, must fit in single precision


class ProbeReading(NamedTuple):
    """What a pair of probes has shown of one parameter. The arrays are whole, and on the host."""

    member: Variable
    curvature: Curvature | None  # in the present metric
    metric: np.ndarray


class Change(NamedTuple):
    normalisation: float  # what the new metric was divided by, to keep it in range
    is_slight: bool  # whether further probes would gain little


def fits(variables: Sequence[Variable], curvatures: Sequence[Curvature | None]) -> bool:
    tolerated = FIRST_SPREAD if variables[0].metric is None else _LATER_SPREAD
    return equilibration.spread(curvatures) < tolerated


def readings(problem: Problem, responses: Responses) -> list[ProbeReading]:
    """From the response that is kept, and these."""
    found = []
    for x, (change, is_probed) in responses.items():
        metric = torch.ones_like(is_probed) if x.metric is None else x.metric
        sizes = map(torch.abs, (x.buffers[RESPONSE.key], change, x.previous, x.previous_gradient))
        for member, parts in on_host(problem, x, *sizes, is_probed, metric):
            first, second, size, slope, mask, old = parts
            axes = problem.spatial_axes(member)
            curvature = equilibration.curvature(first, second, mask > 0, axes)
            if curvature and axes:
                floored = equilibration.floored(curvature.estimate, old, size, slope, axes)
                curvature = curvature._replace(estimate=floored)
            if curvature and (axes := member.coupled_axes()):  # such entries must have one step
                pooled = curvature.estimate.max(axes, keepdims=True)
                curvature = Curvature(pooled, float(pooled.min()), float(pooled.max()))
            found.append(ProbeReading(member, curvature, old))
    return found


def rescale(
    problem: Problem, variables: Sequence[Variable], found: Sequence[ProbeReading]
) -> Change:
    """`metric <- metric * stiffest / curvature`, so the stiffest entry keeps its step."""
    known = [reading.curvature for reading in found if reading.curvature is not None]
    stiffest = max(curvature.most for curvature in known)
    typical = np.array(_typical(known))  # for a tensor in which the loss is linear
    metrics, softest = {}, stiffest
    for member, curvature, metric in found:
        estimate = curvature.estimate.astype(np.float64) if curvature else typical
        metrics[member] = metric * (stiffest / estimate)
        softest = min(softest, max(float(estimate.min()), curvature.least if curvature else 0))

    longest = max(float(metric.max(initial=0)) for metric in metrics.values())
    scaling.store(problem, {x: _from_host(x, metrics, longest) for x in variables})
    return Change(longest, is_slight=stiffest / softest < FIRST_SPREAD)


def _from_host(x: Variable, metrics: dict[Variable, np.ndarray], normalisation: float) -> Tensor:
    flat = np.concatenate([metrics[member].ravel() for member in x.members]) / normalisation
    whole = torch.from_numpy(flat.clip(_LEAST_METRIC)).view(x.space.shape)
    return x.layout.local(whole).to(x.value.dtype.to_real())


def _typical(curvatures: Sequence[Curvature]) -> float:
    """The geometric mean, over tensors, of `sqrt(least * most)`."""
    return math.exp(np.mean([math.log(c.least * c.most) / 2 for c in curvatures]))
