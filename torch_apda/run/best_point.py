"""The point of least objective so far."""

import math
from dataclasses import dataclass

from torch_apda.model import Variable
from torch_apda.problem import Problem
from torch_apda.run.saved_point import SavedPoint


@dataclass
class BestPoint:
    point: SavedPoint
    least: float = math.inf
    indices: tuple[int, ...] = ()  # of the parameters that it has

    def offer(self, objective: float, problem: Problem) -> None:
        if -math.inf < objective < self.least:
            self.least = objective
            self.point.save(problem, self.variables(problem))

    def variables(self, problem: Problem) -> list[Variable]:
        return problem.largest_units(self.indices)
