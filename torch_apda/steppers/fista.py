"""FISTA (Beck and Teboulle, 2009), with a step size that the user fixes."""

import math
from dataclasses import dataclass

from torch_apda.problem import Needs
from torch_apda.prox.inner import NEEDS, solve_prox
from torch_apda.run import Options, Step
from torch_apda.steppers.base import Stepper

_TOLERANCE, _MOST_SWEEPS = 0.01, 500  # the prox of FISTA, whose proof assumes an exact one


@dataclass
class FixedMomentum(Stepper):
    t: float = 1.0

    def needs(self, options: Options) -> Needs:
        return NEEDS

    def step(self, step: Step) -> None:
        problem, blocks, progress = step.problem, step.blocks, step.progress
        if progress.age == 0:
            self.t = 1.0
            for block in blocks:
                block.drop_momentum()
        progress.note_bound(problem, 1 / step.options["tau"])
        progress.tau = step.options["tau"]  # to the last bit
        solve_prox(problem, blocks, progress.tau, _TOLERANCE, _MOST_SWEEPS)
        last, self.t = self.t, (1 + math.sqrt(1 + 4 * self.t**2)) / 2
        for block in blocks:
            block.updates.extrapolate((last - 1) / self.t)
