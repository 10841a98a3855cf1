"""The iterations whose step sizes the user fixes: that of Condat and Vu, and FISTA."""

import math
from dataclasses import dataclass

from torch_apda._methods.base import Stepper
from torch_apda._problem import Needs, Options, Step
from torch_apda._prox.solver import NEEDS, solve_prox

_TOLERANCE, _MOST_SWEEPS = 0.01, 500  # the prox of FISTA, whose proof assumes an exact one


@dataclass
class FixedPrimalDual(Stepper):
    def needs(self, options: Options) -> Needs:
        return Needs(shrinkage=False)

    def step(self, step: Step) -> None:
        progress = step.progress
        progress.tau, progress.sigma = step.options["tau"], step.options["sigma"]
        for block in step.blocks:
            block.updates.primal_dual(progress.tau, progress.sigma, 1.0 if progress.age else 0.0)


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
