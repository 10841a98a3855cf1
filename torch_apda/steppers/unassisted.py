"""Algorithm 1 with nothing added, for a named rule, a fixed `beta` or the ergodic averages."""

import math
from dataclasses import dataclass, field

from torch_apda.problem.assembly import Needs
from torch_apda.problem.block import Block
from torch_apda.problem.problem import Problem
from torch_apda.steppers.base import Options, Step, Stepper
from torch_apda.steppers.primal_dual import PrimalDual
from torch_apda.steppers.progress import Progress
from torch_apda.storage.ranks import PartialSum
from torch_apda.utils.warning import warn

_EVIDENCE_TO_WARN = 20


@dataclass
class Unassisted(Stepper):
    """It cannot mend a step that collapses, so it warns of one."""

    smooth: PrimalDual = field(default_factory=PrimalDual)
    collapsed_steps: int = 0
    has_warned: bool = False

    def needs(self, options: Options) -> Needs:
        same_batch = options["stochastic"]
        is_guarded = options["rule"] is None and not same_batch
        return self.smooth.needs(options)._replace(is_guarded=is_guarded, same_batch=same_batch)

    def step(self, step: Step) -> None:
        self.smooth.step(step)
        progress, secant = step.progress, step.secant
        # A smooth loss changes its gradient as much as this only over a step far longer.
        is_collapsed = math.sqrt(secant.changed) > progress.peak_slope / 100
        is_collapsed &= secant.moved < (1e-4 * progress.peak_size) ** 2
        is_collapsed &= progress.age > 1 and secant.changed > secant.slope / 100
        self.collapsed_steps = max(self.collapsed_steps + (1 if is_collapsed else -1), 0)
        if self.collapsed_steps >= _EVIDENCE_TO_WARN and not self.has_warned:
            self.has_warned = True
            warn(
                f"The step size has collapsed (tau = {progress.tau:.1e}): the gradient changes "
                "though the parameters hardly do. If the loss has kinks, leave rule, beta and "
                "average at their defaults. If it is random, pass stochastic=True.",
            )

    def partial_sums(
        self, problem: Problem, blocks: list[Block], progress: Progress, options: Options
    ) -> list[list[PartialSum]]:
        return self.smooth.partial_sums(problem, blocks, progress, options)
