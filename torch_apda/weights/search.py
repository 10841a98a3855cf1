"""Searches along a positive scale, in steps small enough for each solve to warm the next."""

import math
from collections.abc import Callable

_MOST_STEPS = 40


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
            has_vanished = best < 0 and ahead == here  # the scale is lost in rounding
            return start * factor ** (best + shift), not has_vanished
        best += direction
    return start * factor**best, False


def root(
    excess_at: Callable[[float], float], start: float, factor: float, tol: float
) -> float | None:
    """Where a rising function is within `tol` of zero, or `None` if it never is, or gives NaN."""
    ends: dict[bool, tuple[float, float]] = {}  # by whether the excess is positive
    place = math.log(start)
    for _ in range(_MOST_STEPS):
        excess = excess_at(math.exp(place))
        if math.isnan(excess):
            break
        if abs(excess) <= tol:
            return math.exp(place)
        ends[excess > 0] = place, excess
        if len(ends) == 1:
            place -= math.copysign(math.log(factor), excess)
            continue
        (low, below), (high, above) = ends[False], ends[True]
        if high - low <= tol:
            return math.exp(place)
        place = low + (high - low) * min(max(below / (below - above), 0.1), 0.9)
    return None
