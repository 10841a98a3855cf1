"""Algorithm 1 with nothing added, for a named rule, a fixed `beta` or the ergodic averages."""

import math
from dataclasses import dataclass

from torch_apda.problem import Needs
from torch_apda.run import Options, Step
from torch_apda.steppers.primal_dual import PrimalDual

_EVIDENCE_TO_WARN = 20


@dataclass
class Unassisted(PrimalDual):
    """It cannot mend a step that collapses, so it warns of one."""

    collapsed_steps: int = 0

    def needs(self, options: Options) -> Needs:
        same_batch = options["stochastic"]
        is_guarded = options["rule"] is None and not same_batch
        return super().needs(options)._replace(is_guarded=is_guarded, same_batch=same_batch)

    def _is_wild(self, step: Step) -> bool:
        return False

    def step(self, step: Step) -> None:
        super().step(step)
        progress, secant = step.progress, step.secant
        # A smooth loss changes its gradient as much as this only over a step far longer.
        is_collapsed = math.sqrt(secant.change_norm_sq) > progress.peak_gradient_norm / 100
        is_collapsed &= secant.step_norm_sq < (1e-4 * progress.peak_x_norm) ** 2
        is_collapsed &= progress.age > 1 and secant.change_norm_sq > secant.gradient_norm_sq / 100
        self.collapsed_steps = max(self.collapsed_steps + (1 if is_collapsed else -1), 0)
        if self.collapsed_steps >= _EVIDENCE_TO_WARN:
            progress.warn_once(
                "collapse",
                f"The step size has collapsed (tau = {progress.tau:.1e}): the gradient changes "
                "though the parameters hardly do. If the loss has kinks, leave rule, beta and "
                "average at their defaults. If it is random, pass stochastic=True.",
            )
