"""Searches along a positive scale. Their steps start small, so that each solve warms the next."""

import math
from collections.abc import Callable

_MOST_STEPS = 40
_STRIDE = 3.0  # the least factor between the scales of a wide search
_REACH = 28  # in strides, each way from 1: over 13 decades
_TOLERANCE = 0.01  # values as close as this count as level


def least_point(
    value_at: Callable[[float], float], start: float, factor: float
) -> tuple[float, bool]:
    """Walk downhill by `factor`, then take a parabola's vertex. Also say if there was a minimum."""
    values = {step: value_at(start * factor**step) for step in (0, 1)}
    direction = 1 if values[1] < values[0] else -1
    best = max(direction, 0)
    while abs(best) < _MOST_STEPS:
        ahead = values[best + direction] = value_at(start * factor ** (best + direction))
        here, behind = values[best], values[best - direction]
        if not ahead < here:
            bend = ahead - 2 * here + behind
            shift = direction * (behind - ahead) / (2 * bend) if 0 < bend < math.inf else 0.0
            has_vanished = factor**best < 1 and ahead == here  # the scale is lost in rounding
            return start * factor ** (best + shift), not has_vanished
        best += direction
    return start * factor**best, False


def is_below_a_rise(value_at: Callable[[float], float], scale: float) -> bool:
    """Whether the value is clearly larger further up, as it is in a valley and not on a plateau."""
    # Unfinished solves drift upwards on a plateau. In this order, that cannot pass for a rise.
    further_up = value_at(scale * _STRIDE**2)
    return further_up > value_at(scale) * (1 + _TOLERANCE)


def plateau_edge(value_at: Callable[[float], float]) -> float:
    """A scale just under those at which the value is the same as at the largest."""
    low, high = -_REACH, _REACH
    plateau = value_at(_STRIDE**high)
    while high - low > 1:
        middle = (low + high) // 2
        if math.isclose(value_at(_STRIDE**middle), plateau, rel_tol=_TOLERANCE):
            high = middle
        else:
            low = middle
    return _STRIDE**low


def root(excess_at: Callable[[float], float]) -> float | None:
    """The scale at which a rising function is about zero, or `None` if none is within reach."""
    ends: dict[bool, tuple[float, float]] = {}  # by whether the excess is positive
    place = 0.0
    for _ in range(_MOST_STEPS):
        excess = excess_at(_STRIDE**place)
        if abs(excess) <= _TOLERANCE:
            return _STRIDE**place
        ends[excess > 0] = place, excess
        if len(ends) == 1:
            if abs(place) >= _REACH:
                break
            # Strides grow with the distance from the start, so that a long plateau takes few.
            place -= math.copysign(max(abs(place) // 2, 1), excess)
            continue
        (low, below), (high, above) = ends[False], ends[True]
        if high - low <= _TOLERANCE:
            return _STRIDE**place
        place = low + (high - low) * min(max(below / (below - above), 0.1), 0.9)
    return None
