"""What an optimizer has learnt of the program that calls it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass
class Caller:
    closure_makes_gradient: bool = True  # all of it, so that it can be called at other points
    watched_calls: int = 0  # of the closure
    # The shared options as pairs, as they were at the last step; the groups may since be edited.
    options: Sequence[tuple[str, Any]] = ()
