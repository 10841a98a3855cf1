"""The primal-dual method of Condat and Vu, with step sizes that the user fixes."""

from dataclasses import dataclass

from torch_apda.problem import Needs
from torch_apda.run import Options, Step
from torch_apda.steppers.base import Stepper


@dataclass
class FixedPrimalDual(Stepper):
    def needs(self, options: Options) -> Needs:
        return Needs(shrinkage=False)

    def step(self, step: Step) -> None:
        progress = step.progress
        progress.tau, progress.sigma = step.options["tau"], step.options["sigma"]
        for block in step.blocks:
            block.updates.primal_dual(progress.tau, progress.sigma, 1.0 if progress.age else 0.0)
