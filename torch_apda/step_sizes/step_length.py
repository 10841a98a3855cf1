"""Each tensor's step length on kinks and minibatches. These are functions of a few floats.

One rule sets it: a step grows only on evidence that it helps. A tensor's *anchor* is a running mean
of its values, over about the last quarter of the run. If the gradient still points away from the
anchor, the steps have been too short; if it points back, they have only been circling. A step that
is just right leaves the two in balance. A tensor also keeps within a trust region of its own size.
All of this is heuristic.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_high
from typing import NamedTuple

from torch_apda.backends.base import MomentSums

# What another value "gave" is a final objective over tuned Adam's, on small grids and networks.
_FIRST_LENGTH = 0.01  # of a tensor's size
_FIRST_LENGTH_AT_ZERO = 1e-5  # with no other tensor to go by; too short costs only a few steps
_NEAR_ZERO = 1e-3  # of the length that the others suggest; at 0.01 other units passed for zero
_TRUST = 0.2  # the longest step over a tensor's size; 0.15 gave up to 1.16, and 0.3 up to 1.4
_HORIZON = 4.0  # the anchor lags by about 1 / this of the run
_FAST_GAIN, _FASTEST = 1.5, 0.25  # on the cosine while its sign is steady, and the most that gives
# These are lopsided, so that wide swings shorten the steps. A GAN needs under -1, and fails at -3.
_LEAST_BALANCE, _MOST_BALANCE = -2.0, 0.25
_SCHEDULED_TOLERANCE = 0.15  # of circling, which a scheduler's decay will undo; 0 gave up to 1.2
_MEMORY = 0.9  # of the recent descent rate and direction: that of the momentum
_RECOVERY = 1.05  # of `fading` in each step; a direction that fades more slowly counts as steady
_SHARPEST_FADE = 1 / 3  # in one step; a sharper one means that a term of the loss was switched on
_VANISHED, _LONG_MEMORY = 0.01, 0.99  # under this much of its peak rms, a loss has reached zero
_IDLE = 1e-5  # of the leading tensor's descent rate: rounding, as on a bias before a normalisation


class TensorReading(NamedTuple):
    sums: MomentSums
    entries: int
    rate: float  # lr
    nominal_rate: float  # the lr that its scheduler starts from or works up to; 0 if not known
    group: int  # tells the param groups apart
    is_matrix: bool  # whether it has several axes longer than 1


@dataclass
class StepLength:
    """Lengths and sizes are root mean squares over entries. The direction is `grad f + A^T y`."""

    steps: int = 0
    length: float = 0.0
    last_length: float = 0.0  # as it was used, with lr and the fading
    first_size: float = 0.0
    mean_square: float = 0.0
    descent_rate: float = 0.0  # the loss's mean change in a recent step, for each unit of length
    direction_rms: float = 0.0  # the largest recent one
    peak_direction_rms: float = 0.0
    mean_cosine: float = 0.0  # between the travel from the anchor, and the descent
    mean_magnitude: float = 0.0  # of that cosine
    fading: float = 1.0  # its rms, beside the other tensors', over the most that it has been
    peak_rate: float = 0.0
    is_warming_up: bool = False  # whether lr has just risen, presumably towards 1

    def anchor_weight(self) -> float:
        return _HORIZON / (self.steps + 2 * _HORIZON) if self.steps else 1.0

    def decrease(self, rate: float) -> float:
        """The loss's change in a step of this length, to first order."""
        return self.descent_rate * self.length * rate


Tensors = Sequence[tuple[StepLength, TensorReading]]


def update(tensors: Tensors, sensitivity: float) -> None:
    """Take in a gradient. `sensitivity` scales the evidence, so that pure circling gives -0.5."""
    old_sizes = [tensor.direction_rms for tensor, _ in tensors]
    for tensor, reading in tensors:
        _observe(tensor, reading)
    layer_sizes = _layer_sizes(tensors)
    _start(tensors, layer_sizes)
    decreases = [tensor.decrease(reading.rate) for tensor, reading in tensors]
    total = sum(decreases)
    if not total:
        return
    _fade([tensor for tensor, _ in tensors], old_sizes, decreases)
    common = sum(reading.sums.evidence for tensor, reading in tensors if tensor.steps) / total
    least = _least_balance(tensors, total)
    leader = tensors[decreases.index(max(decreases))][0]
    for (tensor, reading), decrease in zip(tensors, decreases, strict=True):
        evidence = reading.sums.evidence
        if tensor.steps:
            # A tensor with little to gain circles because the others do, and is not to blame.
            scale = decrease if evidence > 0 and decrease else max(decrease, total / len(tensors))
            _adapt(tensor, reading, max(sensitivity * (common + evidence / scale) / 2, least))
        if not reading.is_matrix and reading.group in layer_sizes:
            tensor.length = min(tensor.length, _TRUST * layer_sizes[reading.group])
        if not tensor.first_size and tensor.descent_rate < _IDLE * leader.descent_rate:
            tensor.length = min(tensor.length, leader.length)


def _observe(tensor: StepLength, reading: TensorReading) -> None:
    sums, entries = reading.sums, reading.entries
    rms = math.sqrt(sums.direction_norm_sq / entries)
    tensor.direction_rms = max(rms, _MEMORY * tensor.direction_rms)
    tensor.peak_direction_rms = max(rms, _LONG_MEMORY * tensor.peak_direction_rms)
    if tensor.steps:
        tensor.descent_rate += (sums.descent_rate - tensor.descent_rate) * (1 - _MEMORY)
    else:
        tensor.descent_rate, tensor.first_size = rms * entries, math.sqrt(sums.x_norm_sq / entries)
        tensor.length = min(tensor.length, _TRUST * tensor.first_size or math.inf)  # if it has one
    tensor.is_warming_up = 0 < tensor.peak_rate < reading.rate
    tensor.peak_rate = max(tensor.peak_rate, reading.rate, reading.nominal_rate)


def _size(tensor: StepLength, reading: TensorReading) -> float:
    return max(tensor.first_size, math.sqrt(reading.sums.x_norm_sq / reading.entries))


def _layer_sizes(tensors: Tensors) -> dict[int, float]:
    """The median size of the matrices, for each param group that has several, as a network does.

    A gain of 1, or an embedding of 0.02, says little of the steps that suit it. The layers do.
    """
    sizes = defaultdict(list)
    for tensor, reading in tensors:
        if reading.is_matrix and tensor.first_size:
            sizes[reading.group].append(_size(tensor, reading))
    return {group: median_high(found) for group, found in sizes.items() if len(found) > 1}


def _start(tensors: Tensors, layer_sizes: dict[int, float]) -> None:
    """A tensor at or near zero has no size to go by, and takes after the others.

    It moves no further than they do, nor than one of size 1, and changes the loss no more. Within
    those bounds, a small matrix takes after its network's layers.
    """
    new = [(tensor, reading) for tensor, reading in tensors if not tensor.length]
    for tensor, _ in new:
        tensor.length = _FIRST_LENGTH * tensor.first_size
    longest = min(max(other.length for other, _ in tensors), _FIRST_LENGTH)
    largest_decrease = max(other.decrease(1.0) for other, _ in tensors)
    for tensor, reading in new:
        like_others = (
            min(longest, largest_decrease / tensor.descent_rate) if tensor.descent_rate else 0.0
        )
        if not tensor.length or tensor.length < _NEAR_ZERO * like_others:
            tensor.length, tensor.first_size = like_others or _FIRST_LENGTH_AT_ZERO, 0.0
        elif reading.is_matrix and reading.group in layer_sizes:
            like_layers = min(layer_sizes[reading.group], like_others / _FIRST_LENGTH)
            tensor.first_size = max(tensor.first_size, like_layers)
            tensor.length = _FIRST_LENGTH * tensor.first_size


def _fade(tensors: Sequence[StepLength], old_sizes: list[float], decreases: list[float]) -> None:
    """Adam's metric would march a saturating output on at full speed, however small its gradient.

    So a tensor whose direction fades beside the others' takes steps that are shorter in proportion.
    """
    rises = [
        tensor.direction_rms / old if old and tensor.direction_rms else 1.0
        for tensor, old in zip(tensors, old_sizes, strict=True)
    ]
    common_rise = sum(decreases) / sum(
        decrease / rise for decrease, rise in zip(decreases, rises, strict=True)
    )
    for tensor, rise in zip(tensors, rises, strict=True):
        change = _RECOVERY * max(rise / common_rise, _SHARPEST_FADE)
        tensor.fading = min(max(tensor.fading * change, 1e-12), 1.0)


def _least_balance(tensors: Tensors, decrease: float) -> float:
    """Steps are not to blame for a distance from the anchor that only longer ones can have made.

    Otherwise, after an overshoot, they would shrink for as long as they were too short to undo it.
    """
    lag = sum(
        math.sqrt(t.descent_rate * reading.sums.lag_norm_sq) * t.anchor_weight()
        for t, reading in tensors
    )
    return _LEAST_BALANCE * decrease / max(decrease, 2 * lag)


def _adapt(tensor: StepLength, reading: TensorReading, balance: float) -> None:
    """`log(length) += (fast growth + anchor weight * balance) * (lr / its peak)^2`.

    `balance` is the evidence over the decrease: about how many more steps would have helped.
    """
    schedule = reading.rate / max(tensor.peak_rate, 1.0 if tensor.is_warming_up else 0.0)
    balance = min(balance, _MOST_BALANCE) + _SCHEDULED_TOLERANCE * (schedule < 1)
    # An overshoot rings for as long as the momentum lasts, and must count only once.
    change = max(tensor.anchor_weight() * balance, _MEMORY - 1) + _fast_growth(tensor, reading.sums)
    if change > 0:
        change *= tensor.fading * (tensor.direction_rms > _VANISHED * tensor.peak_direction_rms)
    tensor.length *= math.exp(change * schedule**2)  # a scheduler's decay is not to be undone
    if tensor.first_size:
        tensor.length = min(tensor.length, _TRUST * _size(tensor, reading))


def _fast_growth(tensor: StepLength, sums: MomentSums) -> float:
    """Weak evidence, as from rows that are seldom seen, counts if its sign never wavers."""
    scale, weight = math.sqrt(tensor.descent_rate * sums.lag_norm_sq), tensor.anchor_weight()
    cosine = sums.evidence / scale if scale else 0.0
    tensor.mean_cosine += (cosine - tensor.mean_cosine) * weight
    tensor.mean_magnitude += (abs(cosine) - tensor.mean_magnitude) * weight
    consistency = tensor.mean_cosine / tensor.mean_magnitude if tensor.mean_magnitude else 0.0
    return max(consistency, 0.0) ** 4 * min(max(_FAST_GAIN * cosine, 0.0), _FASTEST)
