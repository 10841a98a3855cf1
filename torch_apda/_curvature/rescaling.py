"""From the responses to random probes, to a diagonal metric (after Ruiz, 2001).

A response is `|H u|` for a probe `u` of random signs, entry by entry, in the current metric. Its
mean square is that of the Hessian's row, but two probes give it only roughly. So an entry
counts for itself only as far as chance cannot explain it, and is otherwise pooled with others.

The statistics are taken on the host, where sums are the same on every rank and device.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_apda._curvature import scaling
from torch_apda._curvature.probe import Response, on_host
from torch_apda._problem import Problem
from torch_apda._utils import Axes, Shape
from torch_apda._variables import Buffer, Variable

_TILE = 8  # the side of the tiles that pool an image's responses
_CHANCE_EXCESS = 5.0  # how far chance lifts a response above its neighbours': five sigma
_GRADIENT_FRACTION = 0.3  # see `floored`
_LEAST_MEASURED = 1e-9  # of a tensor's largest response; anything less is rounding

RESPONSE = Buffer("response")  # the first of a pair

Responses = dict[Variable, Response]

FIRST_SPREAD = 6.0  # of the curvatures, that calls for a metric
_LATER_SPREAD = 3.0  # that calls for a change of it
_MILD, _MILD_ENTRY = 100.0, 1e6  # the most uneven change that needs no restart, and its top entry
_LEAST_METRIC = 1e-20  # its square root, and the inverse's, must fit in single precision


class Curvature(NamedTuple):
    """Of one tensor, in the current metric."""

    estimate: NDArray  # broadcasts to the tensor
    least: float  # the range that chance cannot explain
    most: float


def _tile_sums(x: NDArray, axes: Axes) -> NDArray:
    for axis in axes:
        # The last tile takes the remainder, so that none is too small to average.
        starts = np.arange(max(x.shape[axis] // _TILE, 1)) * _TILE
        x = np.add.reduceat(x, starts, axis)
    return x


def _untiled(tiles: NDArray, shape: Shape, axes: Axes) -> NDArray:
    for axis in axes:
        counts = np.full(tiles.shape[axis], _TILE)
        counts[-1] = shape[axis] - _TILE * (len(counts) - 1)
        tiles = tiles.repeat(counts, axis)
    return tiles


def _mean(x: NDArray, known: NDArray, axes: Axes | None) -> NDArray:
    counts = np.maximum(known.sum(axes, keepdims=True), 1)
    return (x * known).sum(axes, keepdims=True) / counts


def _shrunk(
    first: NDArray, second: NDArray, known: NDArray, axes: Axes | None
) -> tuple[NDArray, NDArray]:
    """From two samples of squares, the logarithm of their root: at best, and at least for sure.

    The samples' disagreement measures chance. Deviations from the mean along `axes` that exceed
    it are kept whole, and the others in proportion to the fraction of their variance that is real.
    """
    logs = [np.log(x.clip(_LEAST_MEASURED**2)) / 2 for x in (first, second, (first + second) / 2)]
    disagreement = logs[0] - logs[1]
    disagreement -= _mean(disagreement, known, axes)
    noise = float(_mean(disagreement**2, known, None).item()) / 4
    has_any = known.any(axes, keepdims=True)
    centre = np.where(has_any, _mean(logs[2], known, axes), _mean(logs[2], known, None))
    deviation = (logs[2] - centre) * known
    # The more entries, the further the unluckiest strays; and further down than up.
    chance = math.sqrt(noise * 2 * math.log(2 * known.sum()))
    doubtful = deviation.clip(-(1 + math.sqrt(noise)) * chance, chance)
    variance = _mean(doubtful**2, known, axes)
    trust = np.maximum(1 - noise / np.maximum(variance, 1e-30), 0)
    certain = centre + deviation - doubtful
    return certain + trust * doubtful, certain + trust**3 * doubtful


def curvature(first: NDArray, second: NDArray, probed: NDArray, axes: Axes) -> Curvature | None:
    """From a tensor's responses to a pair of probes; `None` if the loss is linear in all of it.

    The probes could move the `probed` entries, and a penalty ties neighbours along the `axes`.
    """
    peak = float(max(first.max(initial=0), second.max(initial=0)))
    if not peak:
        return None
    first, second = np.square(first / peak), np.square(second / peak)  # so that they stay in range
    squares = (first + second) / 2
    measured = probed & (squares > _LEAST_MEASURED**2)
    if not measured.any():
        return None
    if axes:
        counts = _tile_sums(measured.astype(first.dtype), axes)
        tiles = [_tile_sums(x * measured, axes) / np.maximum(counts, 1) for x in (first, second)]
        likely, sure = _shrunk(tiles[0], tiles[1], counts >= min(counts.max(), _TILE), tuple(axes))
        estimate = _untiled(np.exp(likely), first.shape, axes)
        if (abs(first - second)[measured] / (2 * squares[measured])).mean() < 0.1:
            # Each entry responds to itself alone.
            estimate = np.where(measured, np.sqrt(squares), estimate)
    else:
        likely, sure = _shrunk(first, second, measured, None)
        estimate = np.exp(likely)
    least, most = np.exp([sure.min(), sure.max()]).tolist()
    # A lone stiff pixel stands out, and so may an entry that the probe could not move.
    outliers = np.sqrt(squares) / np.where(probed, _CHANCE_EXCESS, 1 + bool(axes))
    most = max(most, float(outliers.max()))
    return Curvature(np.maximum(estimate, outliers) * peak, least * peak, most * peak)


def spread(curvatures: Sequence[Curvature | None]) -> float:
    """The stiffest entry's curvature over the softest's."""
    known = [found for found in curvatures if found is not None]
    return max(x.most for x in known) / min(x.least for x in known) if known else 1.0


def floored(
    estimate: NDArray,
    metric: NDArray,
    x: NDArray,
    gradient: NDArray,
    axes: Axes,
) -> NDArray:
    """Keep an image's soft parts from steps so long that only their prox gets harder.

    A step is long enough once a typical gradient moves an entry by a few times the image's size.
    """

    def typical(values: NDArray) -> NDArray:
        return np.abs(values).mean(tuple(axes), np.float64, keepdims=True)

    absolute = estimate / metric
    floor = _GRADIENT_FRACTION * typical(gradient) / np.maximum(typical(x), 1e-300)
    stiffest = absolute.max(tuple(axes), keepdims=True)
    return np.maximum(absolute, np.minimum(floor, stiffest)) * metric


class ProbeReading(NamedTuple):
    """What a pair of probes has shown of one parameter. The arrays are whole, and on the host."""

    member: Variable
    curvature: Curvature | None  # in the present metric
    metric: NDArray


class Change(NamedTuple):
    normalisation: float  # what the new metric was divided by, to keep it in range
    is_mild: bool  # whether the stepper can carry on in it
    is_slight: bool  # whether further probes would gain little


def fits(variables: Sequence[Variable], curvatures: Sequence[Curvature | None]) -> bool:
    tolerated = FIRST_SPREAD if variables[0].metric is None else _LATER_SPREAD
    return spread(curvatures) < tolerated


def readings(problem: Problem, responses: Responses) -> list[ProbeReading]:
    """From the response that is kept, and these."""
    found = []
    for x, (change, is_probed) in responses.items():
        metric = torch.ones_like(is_probed) if x.metric is None else x.metric
        sizes = map(torch.abs, (x.buffers[RESPONSE.key], change, x.previous, x.previous_gradient))
        for member, parts in on_host(problem, x, *sizes, is_probed, metric):
            first, second, size, slope, mask, old = parts
            axes = problem.spatial_axes(member)
            bend = curvature(first, second, mask > 0, axes)
            if bend and axes:
                bend = bend._replace(estimate=floored(bend.estimate, old, size, slope, axes))
            if bend and (axes := member.coupled_axes()):  # such entries must have one step
                pooled = bend.estimate.max(axes, keepdims=True)
                bend = Curvature(pooled, float(pooled.min()), float(pooled.max()))
            found.append(ProbeReading(member, bend, old))
    return found


def rescale(
    problem: Problem, variables: Sequence[Variable], found: Sequence[ProbeReading]
) -> Change:
    """`metric <- metric * stiffest / curvature`, so the stiffest entry keeps its step."""
    known = [reading.curvature for reading in found if reading.curvature is not None]
    stiffest = max(curvature.most for curvature in known)
    # For a tensor in which the loss is linear: the geometric mean of the others' ranges.
    typical = np.exp(np.log([(x.least, x.most) for x in known]).mean())
    metrics, softest = {}, stiffest
    for member, curvature, metric in found:
        estimate = curvature.estimate.astype(np.float64) if curvature else typical
        metrics[member] = metric * (stiffest / estimate)
        softest = min(softest, max(float(estimate.min()), curvature.least if curvature else 0))

    longest = max(float(metric.max(initial=0)) for metric in metrics.values())
    is_mild = stiffest < _MILD * softest and longest < _MILD_ENTRY
    normalisation = 1.0 if is_mild else longest
    scaling.store(problem, {x: _from_host(x, metrics, normalisation) for x in variables})
    return Change(normalisation, is_mild, is_slight=stiffest / softest < FIRST_SPREAD)


def _from_host(x: Variable, metrics: dict[Variable, NDArray], normalisation: float) -> Tensor:
    flat = np.concatenate([metrics[member].ravel() for member in x.members]) / normalisation
    whole = torch.from_numpy(flat.clip(_LEAST_METRIC)).view(x.space.shape)
    return x.layout.local(whole).to(x.value.dtype.to_real())
