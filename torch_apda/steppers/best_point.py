"""With a closure, the best point so far stands in for a run that has risen well above it.

Steps across kinks must be free to rise for a while. So the run goes on from a *trial* point, which
waits in a buffer between steps, while the parameters hold the best one.
"""

import math
from dataclasses import dataclass

from torch_apda.problem.block import moving_parameters
from torch_apda.problem.problem import Problem
from torch_apda.problem.readouts import penalty_sums
from torch_apda.steppers.base import Step
from torch_apda.storage.buffers import Buffer
from torch_apda.utils.warning import warn

BEST, TRIAL = Buffer("best"), Buffer("trial")

_RISE = 0.04  # of the least objective
_MOST_RETURNS = 3  # to one best point; then the closure's value is no objective, or keeps changing


@dataclass
class BestPoint:
    is_trusted: bool = True
    indices: tuple[int, ...] = ()  # of the parameters that move; objectives compare only for these
    least: float = math.inf
    steps_above: int = 0
    returns: int = 0
    is_shown: bool = False  # whether the parameters hold it

    def record(self, step: Step) -> float:
        """Take in the present objective. Return its rise above the least, over the start's."""
        objective = objective_at(step) if self.is_trusted else math.nan
        moving = moving_parameters(step.blocks)
        indices = tuple(member.index for variable in moving for member in variable.members)
        if (
            math.isnan(objective)
            or self.is_shown
            or indices != self.indices
            or not step.progress.age
        ):
            self.forget()
        self.indices = indices
        has_risen = objective > self.least + _RISE * abs(self.least)
        self.steps_above = self.steps_above + 1 if has_risen else 0
        if objective < self.least:
            if self.least < math.inf:  # it is a new best point, not the old one measured again
                self.returns = 0
            self.least = objective
            step.problem.allocate(BEST)
            for variable in moving:
                variable.buffers[BEST.key].copy_(variable.value)
        start = step.progress.start_objective
        return (objective - self.least) / start if has_risen and start else 0.0

    def go_back(self, step: Step) -> None:
        """The next step measures the objective there afresh, in case the loss has changed."""
        for variable in moving_parameters(step.blocks):
            variable.move_to(variable.project(variable.buffers[BEST.key]))
            variable.mean_gradient.zero_()
        self.returns += 1
        self.forget()
        if self.returns == _MOST_RETURNS:
            self.is_trusted = False
            warn(
                "The closure's value keeps rising while the gradients descend, so it is ignored "
                "from now on. Return the loss that you call backward() on, and call restart() "
                "when that loss changes.",
            )

    def show(self, problem: Problem) -> None:
        if self.steps_above and not self.is_shown:
            problem.allocate(TRIAL)
            with problem.exact_arithmetic():
                for variable in problem.largest_units(self.indices):
                    variable.buffers[TRIAL.key].copy_(variable.value)
                    variable.place(variable.buffers[BEST.key])
                    variable.buffers[BEST.key].copy_(variable.value)
            self.is_shown = True

    def resume(self, problem: Problem) -> None:
        """Put the trial back; but if the user has changed the parameters, carry on from those."""
        if not self.is_shown:
            return
        variables = problem.largest_units(self.indices)
        with problem.exact_arithmetic():
            for variable in variables:
                variable.read_value()
            edits = [(x.value != x.buffers[BEST.key]).any()[None] for x in variables]
            if problem.total(edits)[0]:
                return self.forget()
            for variable in variables:
                variable.place(variable.buffers[TRIAL.key])
        self.is_shown = False

    def forget(self) -> None:
        self.least, self.steps_above, self.is_shown = math.inf, 0, False


def objective_at(step: Step) -> float:
    """NaN with no closure, with a penalty that has no value, or with a set that is yet to hold."""
    if math.isnan(step.loss) or any(dual.regularizer._is_set() for dual in step.problem.duals):
        return math.nan
    try:
        with step.problem.exact_arithmetic():
            return step.loss + step.problem.total(penalty_sums(step.problem, step.blocks))[0]
    except NotImplementedError:
        return math.nan
