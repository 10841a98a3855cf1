"""Where a tensor's step length starts, and how long it may become, whatever the evidence.

In a network a tensor's own start says little: a gain is 1, and a last layer may be 1e-5. So its
tensors take after its median layer. Any other tensor goes by its own size. This is heuristic.
"""

import math
from collections import defaultdict
from statistics import median_high
from typing import NamedTuple

from torch_apda._methods.adam.step_length import StepLength, TensorReading, TensorReadings

# Of a tensor's size. A network starts shorter, since it may be pretrained.
_FIRST_LENGTH, _NETWORKS_FIRST_LENGTH = 0.02, 0.01
_FIRST_LENGTH_AT_ZERO = 1e-5  # with no other tensor to go by; too short costs only a few steps
_NEAR_ZERO = 1e-3  # of the length that the others suggest; at 0.01 other units passed for zero
# The longest step over a tensor's size. Feature grids learn slowly at 0.2, and stay noisy at 0.4.
_TRUST, _NETWORKS_TRUST = 0.24, 0.2
_LAYERS_TRUST = 0.08  # the same in the operator norm; at 0.2 a transformer ends 15% higher
_IDLE = 1e-5  # of the leading tensor's descent rate: rounding, as on a bias before a normalisation


class Layer(NamedTuple):
    size: float = 0.0
    norm: float = 0.0  # the operator norm


def median_layers(tensors: TensorReadings) -> dict[int, Layer]:
    """By network."""
    layers = defaultdict(list)
    for tensor, reading in tensors:
        if reading.network and reading.is_layer and tensor.first_size:
            layers[reading.network].append(_layer(tensor, reading))
    return {key: Layer(*map(median_high, zip(*each, strict=True))) for key, each in layers.items()}


def _layer(tensor: StepLength, reading: TensorReading) -> Layer:
    """Its norm is taken to be a random matrix's, as a map into its first axis."""
    size, rows = max(tensor.first_size, reading.size()), max(math.prod(reading.shape[:1]), 1)
    return Layer(
        size,
        size * min(math.sqrt(rows) + math.sqrt(reading.entries / rows), math.sqrt(reading.entries)),
    )


def start(tensors: TensorReadings, medians: dict[int, Layer]) -> None:
    """A tensor at or near zero, and in no network, has no size to go by.

    It moves no further than the others do, nor than one of size 1, and changes the loss no more.
    """
    if not (new := [(tensor, reading) for tensor, reading in tensors if not tensor.length]):
        return
    for tensor, reading in new:
        if median := medians.get(reading.network):
            tensor.length = _NETWORKS_FIRST_LENGTH * max(tensor.first_size, median.size)
        else:
            tensor.length = _FIRST_LENGTH * tensor.first_size
    longest = min(max(other.length for other, _ in tensors), _FIRST_LENGTH)
    largest_decrease = max(other.decrease(1.0) for other, _ in tensors)
    for tensor, _ in new:
        rate = tensor.descent_rate
        like_others = min(longest, largest_decrease / rate) if rate else 0.0
        if not tensor.length or tensor.length < _NEAR_ZERO * like_others:
            tensor.length, tensor.first_size = like_others or _FIRST_LENGTH_AT_ZERO, 0.0


def limit(tensors: TensorReadings, medians: dict[int, Layer]) -> None:
    leader, _ = max(tensors, key=lambda pair: pair[0].decrease(pair[1].rate))
    settled = (x.length for x, reading in tensors if reading.is_layer and not x.searching_rms)
    layers_length = max(settled, default=math.inf)
    for tensor, reading in tensors:
        # A doubling bias would saturate an output, so beside layers it ends at their length.
        if tensor.length >= layers_length:
            tensor.searching_rms = 0.0
        median = medians.get(reading.network)
        if (
            not (median or tensor.first_size or tensor.searching_rms)
            and tensor.length < reading.size()
        ):
            tensor.first_size = reading.size()  # it has left zero, and now has a size to go by
        if median or (tensor.first_size and not tensor.searching_rms):
            tensor.length = min(tensor.length, _longest(tensor, reading, median))
        elif tensor.descent_rate < _IDLE * leader.descent_rate and not tensor.first_size:
            tensor.length = min(tensor.length, leader.length / 10)


def _longest(tensor: StepLength, reading: TensorReading, median: Layer | None) -> float:
    """A step's operator norm is at most its Frobenius norm, and a gradient's is seldom far less."""
    size, norm = map(max, _layer(tensor, reading), median or Layer())
    if not reading.is_layer:
        return _NETWORKS_TRUST * median.size if median else _TRUST * size
    frobenius = math.sqrt(reading.entries)  # of a step of length 1 in which no entry wavers
    if tensor.steps and reading.sums.step_norm_sq:
        frobenius = min(frobenius, math.sqrt(reading.sums.step_norm_sq) / tensor.last_length)
    return min(_NETWORKS_TRUST * size, _LAYERS_TRUST * norm / frobenius)
