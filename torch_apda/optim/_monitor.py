"""What can be learnt of a run between its steps: all that `solve` needs of an optimizer."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_apda._problem import (
    Progress,
    Residuals,
    assess,
    largest_entries,
    penalty_sums,
    set_rates,
)
from torch_apda._utils import ComparingOnce
from torch_apda._variables import whole
from torch_apda.optim._engine import Engine


class Monitor:
    """It goes by the engine, since a subclass of an optimizer may have its own `eval` or `tau`."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.problem, self.status = engine, engine.problem, engine.status

    @property
    def progress(self) -> Progress:
        return self.engine.progress

    def make_feasible(self) -> None:
        self.problem().make_feasible(self.problem().variables)

    def suit_units(self) -> None:
        """So that the penalty's value is right before the first step too."""
        problem = self.problem()
        self.engine.widens(
            problem, *largest_entries(problem, (x.memory for x in problem.variables))
        )

    def penalty(self) -> float:
        problem = self.problem()
        with problem.exact_arithmetic():
            for block in problem.schedule:
                for variable in block.variables:
                    variable.read_value()
            return problem.total(penalty_sums(problem, problem.schedule))[0]

    def objective(self, loss: Any) -> float:
        """`loss` plus the penalties, the same on every rank; NaN if either gives no value."""
        if loss is None:
            return math.nan
        problem = self.problem()
        loss = whole(loss.detach()) if isinstance(loss, Tensor) else loss
        (mean,) = problem.total([[float(loss) / problem.ranks.count]])
        try:
            return self.agreed(mean + self.penalty())[0]
        except NotImplementedError:
            return math.nan

    def agreed(self, *values: float) -> Sequence[float]:
        """The means over DDP's replicas, which must all stop at the same step."""
        return self.engine.replicas().averaged([values])[0]

    def can_compare_objectives(self) -> bool:
        """Not if a set's violation goes uncounted, nor if the algorithm is to be left as it is."""
        if any(
            x.is_adams and (x.group.get("weight_decay") or x.group.get("maximize"))
            for x in self.problem().variables
        ):
            return False  # it minimises something other than the closure's value
        return not self.problem().has_soft_sets and self.engine.needs.is_guarded

    def assess(self, longest_tau: float = 0.0) -> tuple[Residuals, float]:
        """An adaptive run's `longest_tau` tells how steep the loss is; a collapsed one does not."""
        problem, progress = self.problem(), self.progress
        moving = [block for block in problem.blocks if set_rates(block.variables, {})]
        blocks = [block for block in moving if block.has_started()]
        if not blocks or not self.status().has_residuals:
            return Residuals(math.inf, math.inf), math.inf
        follows_curvature = self.engine.needs.is_guarded and self.status().annealing is None
        follows_curvature &= longest_tau > 0
        stiffest = max(progress.trusted_smoothness, 1 / longest_tau if follows_curvature else 0.0)
        with problem.exact_arithmetic(), ComparingOnce():
            return assess(problem, blocks, progress, stiffest)
