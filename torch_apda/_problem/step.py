"""What is known once a gradient is in, and the points that a run puts aside."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torch_apda._problem.block import Blocks
from torch_apda._problem.problem import Problem
from torch_apda._problem.progress import ROUNDING_UNITS, Progress, Secant
from torch_apda._problem.readouts import natural_scales, penalty_sums, squared_length
from torch_apda._utils import Indices, Named, as_step
from torch_apda._variables import Buffer, PartialSum, Quantities, Totals, Variable

Options = Named


class Step(NamedTuple):
    problem: Problem
    blocks: Blocks  # those that move
    secant: Secant
    progress: Progress
    options: Options
    sums: Totals  # the totals of `Stepper.partial_sums`
    loss: float  # the closure's, or NaN
    is_stationary: bool  # whether the last step was hardly more than rounding
    kept: float  # the fraction of the last step that stayed in the loss's domain
    is_users_move: bool  # whether the parameters are not where the last step left them
    gradient_work: float = math.inf  # see `_methods/economy.py`

    def is_resolved(self) -> bool:
        """Whether the gradient changed by more than its rounding, so that `L_k` means something."""
        rounding = (ROUNDING_UNITS * self.problem.roundoff) ** 2 * self.secant.gradient_norm_sq
        return self.secant.change_norm_sq > rounding

    def curvature_stand_in(self) -> float:
        """A gradient's length over a distance, to set the scale where `f` is linear or absent."""
        problem, progress = self.problem, self.progress
        distance, penalty_slope = natural_scales(problem, self.blocks)
        slope = max(progress.first_direction_norm, penalty_slope)
        slope = slope or problem.norm * math.sqrt(problem.entries) or 1.0
        return slope / max(distance, progress.trust_radius)

    def measure_move(self) -> float:
        """The length of the move that has just been made, which is noted in `progress`."""
        variables = (x for block in self.blocks for x in block.variables)
        moves = {x: as_step(x.value - x.previous, x.metric) for x in variables}
        (square,) = self.problem.total([squared_length(d, x.layout) for x, d in moves.items()])
        self.progress.shortest_move = self.progress.longest_move = length = math.sqrt(square)
        return length

    def penalties(
        self, *points: Callable[[Variable], Tensor], beside: Quantities = ()
    ) -> list[float]:
        """Their value at each point; NaN if one has no value, or is a set that is yet to hold.

        The totals of any sums `beside` come first, and take no further wait for the device.
        """
        problem = self.problem
        sums: list[Sequence[PartialSum]] = [[[math.nan]]] * len(points)
        if not problem.has_soft_sets:
            with suppress(NotImplementedError):
                sums = [penalty_sums(problem, self.blocks, point) for point in points]
        return [total for (total,) in problem.totals(*beside, *sums)]

    def objective(self) -> float:
        """NaN with no closure, or if the `penalties` are."""
        if math.isnan(self.loss):
            return math.nan
        return self.loss + self.penalties(lambda x: x.value)[0]


class SavedPoint:
    """Given a `key` it lives in the optimizer's state, and so in checkpoints."""

    def __init__(self, key: str = "") -> None:
        self.buffer = Buffer(key)
        self._copies: dict[Tensor, Tensor] = {}

    def of(self, x: Variable) -> Tensor:
        return x.buffers[self.buffer.key] if self.buffer.key else self._copies[x.parameter]

    def save(self, problem: Problem, variables: Sequence[Variable]) -> None:
        if self.buffer.key:
            problem.allocate(self.buffer)
            for x in variables:
                self.of(x).copy_(x.value)
        else:
            self._copies = {x.parameter: x.value.clone() for x in variables}

    def restore(self, variables: Sequence[Variable]) -> None:
        for x in variables:
            x.place(self.of(x))


TRIAL = SavedPoint("trial")


@dataclass
class BestPoint:
    point: SavedPoint
    least: float = math.inf
    indices: Indices = ()  # of the parameters that it has

    def offer(self, objective: float, problem: Problem) -> None:
        if -math.inf < objective < self.least:
            self.least = objective
            self.point.save(problem, self.variables(problem))

    def variables(self, problem: Problem) -> list[Variable]:
        return problem.largest_units(self.indices)
