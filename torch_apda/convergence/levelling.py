"""An estimate of how far the objective has still to fall, from how it has fallen so far.

The last two stretches of the run are equally long. If the later one gained a fraction `q` of the
earlier one's gain, a geometric series leaves `q / (1 - q)` of the later gain to come. A slow run
follows a power law, which leaves more, so the estimate has a margin. It is heuristic.
"""

import math
from bisect import bisect_right
from typing import NamedTuple

_STRETCH, _LEAST_STRETCH = 0.28, 3  # its share of the run, and its steps
_MARGIN = 3.0
_SLOWING = 0.6  # the most distance in a stretch, over that in the one before


class Reading(NamedTuple):
    step: int
    objective: float
    least: float  # objective so far
    travelled: float


class Levelling:
    def __init__(self) -> None:
        self._readings: list[Reading] = []

    def note(self, step: int, objective: float, travelled: float) -> None:
        least = min(objective, self._readings[-1].least) if self._readings else objective
        self._readings.append(Reading(step, objective, least, travelled))

    def remaining_fraction(self) -> float:
        """Of the least objective so far. It is infinite while there is no telling.

        A quick fall may hide a slow one behind it, so the latest steps must not be lengthening.
        """
        last = self._readings[-1]
        stretch = max(int(_STRETCH * last.step), _LEAST_STRETCH)
        if last.step <= 2 * stretch or not last.least:
            return math.inf
        if not (self._has_slowed(stretch, _SLOWING) and self._has_slowed(stretch // 2, 1.0)):
            return math.inf
        first, middle = (self._at(last.step - count * stretch) for count in (2, 1))
        early, late = first.least - middle.least, middle.least - last.least
        if 0 < late >= early:
            return math.inf
        remaining = late and late * max(_MARGIN * late / (early - late), 1)
        return (remaining + last.objective - last.least) / abs(last.least)

    def _has_slowed(self, stretch: int, factor: float) -> bool:
        last = self._readings[-1]
        first, middle = (self._at(last.step - count * stretch) for count in (2, 1))
        return last.travelled - middle.travelled <= factor * (middle.travelled - first.travelled)

    def _at(self, step: int) -> Reading:
        return self._readings[bisect_right(self._readings, step, key=lambda x: x.step) - 1]
