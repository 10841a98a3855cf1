"""The sums from which the curvature is estimated."""

import math
from typing import NamedTuple


class Secant(NamedTuple):
    """Over the last two points `x` and their gradients `g`, in the diagonal metric."""

    step_norm_sq: float  # |dx|^2
    change_norm_sq: float  # |dg|^2
    step_dot_change: float
    x_norm_sq: float
    gradient_norm_sq: float

    def smoothness(self) -> float:
        """The paper's `L_k`, for a step that moved."""
        return math.sqrt(self.change_norm_sq) / math.sqrt(self.step_norm_sq)

    def curvature(self) -> float:
        """Along the step; at most `L_k`, and negative where `f` is concave."""
        return self.step_dot_change / self.step_norm_sq if self.step_norm_sq else 0.0
