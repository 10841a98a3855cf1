"""Algorithm 1 with nothing added, for a named rule, a fixed `beta` or the ergodic averages."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from torch_apda.optim.replay import replay
from torch_apda.problem.block import Block
from torch_apda.problem.problem import Problem
from torch_apda.steppers.base import Closure, Options, Step, Stepper
from torch_apda.steppers.primal_dual import PrimalDual
from torch_apda.steppers.progress import Progress
from torch_apda.storage.ranks import PartialSum

_EVIDENCE_TO_WARN = 20


@dataclass
class Unassisted(Stepper):
    """It cannot mend a step that collapses, so it warns of one."""

    smooth: PrimalDual = field(default_factory=PrimalDual)
    may_shorten: bool = False
    collapsed_steps: int = 0
    has_warned: bool = False

    def advance(self, step: Step) -> None:
        self.smooth.advance(step)
        progress, secant = step.progress, step.secant
        # A smooth loss changes its gradient as much as this only over a step far longer.
        is_collapsed = math.sqrt(secant.changed) > progress.peak_slope / 100
        is_collapsed &= secant.moved < (1e-4 * progress.peak_size) ** 2
        is_collapsed &= progress.age > 1 and secant.changed > secant.slope / 100
        self.collapsed_steps = max(self.collapsed_steps + (1 if is_collapsed else -1), 0)
        if self.collapsed_steps >= _EVIDENCE_TO_WARN:
            self._warn_once(
                f"The step size has collapsed (tau = {progress.tau:.1e}): the gradient changes "
                "though the parameters hardly do. If the loss has kinks, leave rule, beta and "
                "average at their defaults. If it is random, pass stochastic=True."
            )

    def _warn_once(self, message: str) -> None:
        if not self.has_warned:
            self.has_warned = True
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def shares(self, problem: Problem, progress: Progress, options: Options) -> list[PartialSum]:
        return self.smooth.shares(problem, progress, options)

    def can_shorten(self) -> bool:
        return self.may_shorten

    def shorten(self, blocks: list[Block], progress: Progress, share: float) -> None:
        self.smooth.shorten(blocks, progress, share)


@dataclass
class SameBatch(Unassisted):
    """On minibatches: both gradients of `L_k` are taken on the present batch."""

    def before_gradient(
        self, problem: Callable[[], Problem], progress: Progress, closure: Closure | None
    ) -> dict[Tensor, Tensor]:
        if closure is None:
            raise ValueError(
                "With a named rule or average=True, stochastic=True takes two gradients on each "
                "batch, so it needs optimizer.step(closure). Pass a closure that zeroes the "
                "gradients, computes the loss and calls backward(); or leave those options out."
            )
        if not progress.age:
            return {}
        gradients, accumulates = replay(problem(), closure, watch=not self.has_warned)
        if accumulates:
            self._warn_once(
                "The closure adds to gradients from outside it, so a named rule sees only part "
                "of the curvature, and its steps are too long. Call zero_grad() and run every "
                "micro-batch inside the closure. If n batches must accumulate outside it, as with "
                "Lightning's accumulate_grad_batches, pass lr=1/n."
            )
        return gradients
