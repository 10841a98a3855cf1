"""What is known once a gradient is in."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch_apda.problem import Block, Problem, natural_scales, penalty_sums
from torch_apda.run.progress import ROUNDING_UNITS, Progress
from torch_apda.run.secant import Secant

Options = dict[str, Any]


class Step(NamedTuple):
    problem: Problem
    blocks: list[Block]  # those that move
    secant: Secant
    progress: Progress
    options: Options
    sums: Sequence[Sequence[float]]  # the totals of `Stepper.partial_sums`
    loss: float  # the closure's, or NaN
    is_stationary: bool  # whether the last step was hardly more than rounding
    kept: float  # the fraction of the last step that stayed in the loss's domain

    def is_resolved(self) -> bool:
        """Whether the gradient changed by more than its rounding, so that `L_k` means something."""
        rounding = (ROUNDING_UNITS * self.problem.roundoff) ** 2 * self.secant.gradient_norm_sq
        return self.secant.change_norm_sq > rounding

    def is_users_move(self, step_norm_sq: float, longest: float) -> bool:
        """Whether a step is longer than the optimizer can have made, given a bound on its own."""
        rounding = 4 * self.problem.storage_roundoff * math.sqrt(self.secant.x_norm_sq)
        return math.sqrt(step_norm_sq) > 1.001 * longest + rounding

    def curvature_stand_in(self) -> float:
        """A gradient's length over a distance, to set the scale where `f` is linear or absent."""
        problem, progress = self.problem, self.progress
        with problem.exact_arithmetic():
            distance, penalty_slope = natural_scales(problem, self.blocks)
        slope = max(progress.first_direction_norm, penalty_slope)
        slope = slope or problem.norm * math.sqrt(problem.entries) or 1.0
        return slope / max(distance, progress.trust_radius)

    def objective(self) -> float:
        """NaN with no closure, with a penalty that has no value, or with a set yet to hold."""
        problem = self.problem
        if math.isnan(self.loss) or problem.has_soft_sets:
            return math.nan
        try:
            with problem.exact_arithmetic():
                return self.loss + problem.total(penalty_sums(problem, self.blocks))[0]
        except NotImplementedError:
            return math.nan
