"""Each tensor's step length on kinks and minibatches. These are functions of a few floats.

One rule sets it: a step grows only on evidence that it helps. A tensor's *anchor* is a running mean
of its values, over about the last quarter of the run. If the gradient still points away from the
anchor, the steps have been too short; if it points back, they have only been circling. A step that
is just right leaves the two in balance. `length_limits.py` says where a length starts, and how long
it may become. All of this is heuristic.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch_apda._kernels.base import MomentSums
from torch_apda._utils import Shape

_HORIZON = 4.0  # the anchor lags by about 1 / this of the run
# A step's weight in the mean evidence, and the most that it counts for. On minibatches the mean
# spans more steps than an overshoot rings for, or than ordered subsets take to come round.
_EXACT_EVIDENCE, _NOISY_EVIDENCE = (1.0, 0.25), (0.025, 2.0)
_LEAST_BALANCE = -2.0  # of that mean; so wide swings shorten the steps
_MOST_SENSITIVITY = 7.0  # exact gradients flip at each step, and momentum cancels 6 / 7 of that
_NOISES_MOVE = 0.05  # a step's mean square over its length's: independent batches give about 0.07
_SCHEDULED_TOLERANCE = 0.15  # of circling, which a scheduler's decay will undo
_FAST_GAIN, _FASTEST = 1.5, 0.25  # on the cosine while its sign is steady, and the most that gives
_SAME = 2.5  # a gradient within this factor of the first, in size and in cosine, is unchanged
_UNTOUCHED = 0.05  # a larger change in it may mean that the tensor began near its minimiser
_MEMORY = 0.9  # of the recent descent rate and direction: that of the momentum
_COASTING = 2.0  # the most that the momentum may exceed the newest gradient, in size
_VANISHED, _LONG_MEMORY = 0.01, 0.99  # under this much of its peak rms, a gradient has vanished


class TensorReading(NamedTuple):
    sums: MomentSums
    entries: int
    shape: Shape
    rate: float  # lr
    nominal_rate: float  # the lr that its scheduler starts from or works up to; 0 if not known
    network: int  # these two are its `Role`
    is_layer: bool

    def size(self) -> float:
        return math.sqrt(self.sums.x_norm_sq / self.entries)

    def direction_rms(self) -> float:
        return math.sqrt(self.sums.direction_norm_sq / self.entries)


@dataclass
class StepLength:
    """Lengths and sizes are root mean squares over entries. The direction is `grad f + A^T y`."""

    steps: int = 0
    length: float = 0.0
    peak_length: float = 0.0
    last_length: float = 0.0  # as it was used, with lr and the fading
    first_size: float = 0.0
    searching_rms: float = 0.0  # the first direction's, for as long as the steps leave it unchanged
    mean_square: float = 0.0
    descent_rate: float = 0.0  # the loss's mean change in a recent step, for each unit of length
    direction_rms: float = 0.0  # the largest recent one, grown as all the tensors' have
    peak_direction_rms: float = 0.0
    balance: float = 0.0  # the mean evidence, over the decrease
    mean_cosine: float = 0.0  # between the travel from the anchor, and the descent
    mean_magnitude: float = 0.0  # of that cosine
    fading: float = 1.0  # on the last step, if the gradient had shrunk faster than the momentum
    peak_rate: float = 0.0
    is_warming_up: bool = False  # whether lr has just risen, presumably towards 1

    def anchor_weight(self) -> float:
        return _HORIZON / (self.steps + 2 * _HORIZON) if self.steps else 1.0

    def decrease(self, rate: float) -> float:
        """The loss's change in a step of this length, to first order."""
        return self.descent_rate * self.length * rate

    def has_vanished(self) -> bool:
        return self.direction_rms < _VANISHED * self.peak_direction_rms

    def cosine(self, sums: MomentSums) -> float:
        scale = math.sqrt(self.descent_rate * sums.lag_norm_sq)
        return sums.evidence / scale if scale else 0.0


TensorReadings = Sequence[tuple[StepLength, TensorReading]]


def observe(tensors: TensorReadings, *, is_exact: bool) -> None:
    """Take in a gradient, which `is_exact` unless it is a minibatch's."""
    kept = _MEMORY * _common_rise(tensors)
    for tensor, reading in tensors:
        sums, entries, rms = reading.sums, reading.entries, reading.direction_rms()
        tensor.direction_rms = max(rms, kept * tensor.direction_rms)
        tensor.peak_direction_rms = max(rms, _LONG_MEMORY * tensor.peak_direction_rms)
        # Momentum would carry a saturating output far on, after its gradient has gone. But where
        # an image bounces between kinks, only momentum calms it.
        may_coast = not tensor.direction_rms or (is_exact and not reading.network)
        tensor.fading = 1.0 if may_coast else min(_COASTING * rms / tensor.direction_rms, 1.0)
        if tensor.steps:
            tensor.descent_rate += (sums.descent_rate - tensor.descent_rate) * (1 - _MEMORY)
            is_same = tensor.searching_rms / _SAME < rms < tensor.searching_rms * _SAME
            if not (is_same and tensor.cosine(sums) > 1 / _SAME):
                tensor.searching_rms = 0.0
        else:
            tensor.descent_rate, tensor.first_size = rms * entries, reading.size()
            tensor.searching_rms = 0.0 if reading.network or tensor.length else rms
        tensor.is_warming_up = 0 < tensor.peak_rate < reading.rate
        tensor.peak_rate = max(tensor.peak_rate, reading.rate, reading.nominal_rate)


def _common_rise(tensors: TensorReadings) -> float:
    """Of all the gradients together. It would hide the fall of one that saturates."""
    old = sum(tensor.length * tensor.descent_rate for tensor, _ in tensors if tensor.steps)
    new = sum(tensor.length * read.sums.descent_rate for tensor, read in tensors if tensor.steps)
    return min(max(_MEMORY + (1 - _MEMORY) * new / old, 1.0), _COASTING) if old else 1.0


def adapt(tensors: TensorReadings, *, is_exact: bool) -> None:
    """Follow the evidence, which is scaled so that pure circling gives -0.5."""
    decreases = [tensor.decrease(reading.rate) for tensor, reading in tensors]
    if not (total := sum(decreases)):
        return
    common = sum(reading.sums.evidence for tensor, reading in tensors if tensor.steps) / total
    blame = _blame(tensors, total)
    weight, most = _EXACT_EVIDENCE if is_exact else _NOISY_EVIDENCE
    for (tensor, reading), decrease in zip(tensors, decreases, strict=True):
        if tensor.steps:
            evidence = reading.sums.evidence
            # A tensor with little to gain circles because the others do, and is not to blame.
            scale = decrease if evidence > 0 and decrease else max(decrease, total / len(tensors))
            sensitivity = _MOST_SENSITIVITY if is_exact else _sensitivity(tensor, reading)
            balance = sensitivity * (common + evidence / scale) / 2
            balance = min(balance, most) if balance > 0 else balance * blame
            tensor.balance += (balance - tensor.balance) * weight
            tensor.balance = max(tensor.balance, _LEAST_BALANCE)
            tensor.peak_length = max(0.0 if is_exact else tensor.peak_length, tensor.length)
            tensor.length *= math.exp(_log_change(tensor, reading, is_exact))


def _sensitivity(tensor: StepLength, reading: TensorReading) -> float:
    """Where the steps move less than independent batches would move them, circling shows less."""
    moved = reading.sums.step_norm_sq * math.sqrt(tensor.mean_square)
    by_noise = _NOISES_MOVE * (tensor.length * reading.rate) ** 2 * tensor.descent_rate
    return min(max(by_noise / moved, 1.0), _MOST_SENSITIVITY) if moved else 1.0


def _blame(tensors: TensorReadings, decrease: float) -> float:
    """Steps are not to blame for a distance from the anchor that only longer ones can have made.

    Otherwise, after an overshoot, they would shrink for as long as they were too short to undo it.
    """
    lag = sum(
        math.sqrt(t.descent_rate * reading.sums.lag_norm_sq) * t.anchor_weight()
        for t, reading in tensors
    )
    return (decrease / max(decrease, 2 * lag)) ** 2


def _log_change(tensor: StepLength, reading: TensorReading, is_exact: bool) -> float:
    schedule = reading.rate / max(tensor.peak_rate, 1.0 if tensor.is_warming_up else 0.0)
    balance = tensor.balance + _SCHEDULED_TOLERANCE if schedule < 1 else tensor.balance
    # An overshoot rings for as long as the momentum lasts, and must count only once.
    change = max(tensor.anchor_weight() * balance, _MEMORY - 1) + _fast_growth(tensor, reading.sums)
    if tensor.searching_rms and (is_exact or _is_faint(tensor, reading)):
        change = math.log(_SAME)
    if change > 0:
        change *= 0.0 if tensor.has_vanished() else tensor.fading
    return change * schedule**2  # a scheduler's decay is not to be undone


def _is_faint(tensor: StepLength, reading: TensorReading) -> bool:
    """Whether it has outgrown its start, or its steps so far have hardly touched its gradient."""
    is_untouched = abs(reading.direction_rms() / tensor.searching_rms - 1) < _UNTOUCHED
    return is_untouched or reading.size() >= _SAME * tensor.first_size


def _fast_growth(tensor: StepLength, sums: MomentSums) -> float:
    """Weak evidence, as from rows that are seldom seen, counts if its sign never wavers."""
    cosine, weight = tensor.cosine(sums), tensor.anchor_weight()
    tensor.mean_cosine += (cosine - tensor.mean_cosine) * weight
    tensor.mean_magnitude += (abs(cosine) - tensor.mean_magnitude) * weight
    consistency = tensor.mean_cosine / tensor.mean_magnitude if tensor.mean_magnitude else 0.0
    # Once longer steps have been found to circle, it is slow to go back to them.
    fastest = _FASTEST * tensor.length / tensor.peak_length
    return max(consistency, 0.0) ** 4 * min(max(_FAST_GAIN * cosine, 0.0), fastest)
