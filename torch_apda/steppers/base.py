"""The interface between an optimizer and its way of choosing steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torch_apda.problem.block import Block
from torch_apda.problem.problem import Problem
from torch_apda.steppers.progress import Progress
from torch_apda.steppers.step_rules import Secant
from torch_apda.storage.ranks import PartialSum

Closure = Callable[[], Any]
Options = dict[str, Any]


class Step(NamedTuple):
    """What is known once the gradient is in."""

    problem: Problem
    blocks: list[Block]  # those that move
    secant: Secant
    progress: Progress
    options: Options
    sums: Sequence[float]  # the total of `Stepper.shares`
    is_stationary: bool  # whether the last step was hardly more than rounding


@dataclass
class Stepper:
    """A way of choosing steps. Its fields, and theirs, are part of the checkpoint format."""

    def advance(self, step: Step) -> None:
        """Move the blocks, and record the step sizes in `step.progress`."""
        raise NotImplementedError

    def before_gradient(
        self, problem: Callable[[], Problem], progress: Progress, closure: Closure | None
    ) -> dict[Tensor, Tensor] | None:
        """Prepare for the closure. A result replaces the last step's gradients in the secant."""
        return None

    def shares(self, problem: Problem, progress: Progress, options: Options) -> list[PartialSum]:
        """Sums to fetch from the device along with the secant's."""
        return []

    def observe_probe(self, step: Step) -> bool:
        """Take the gradient if it belongs to a probe and not to an iterate, and say so."""
        return False

    def park(self, problem: Problem) -> None:
        """Leave the iterate in the parameters, if they hold a probe."""

    def can_shorten(self) -> bool:
        """Whether a step that leaves the loss's domain may be cut short."""
        return False

    def shorten(self, blocks: list[Block], progress: Progress, share: float) -> None:
        """Only this share of the last step stayed in the loss's domain, and was kept."""

    def restart(self, problem: Problem, progress: Progress) -> None:
        """Forget what was learnt about the loss."""

    def knows_residuals(self, progress: Progress) -> bool:
        """Whether the stored gradient and the duals come from the last step's loss."""
        return progress.age >= 2

    def vouches(self, problem: Problem, progress: Progress) -> bool:
        """Whether small residuals mean what they seem to. If not, the next steps find out."""
        return True

    def cool(self) -> None:
        """On a loss that is not smooth, shorten the steps for good: they gain nothing more."""

    def annealing(self) -> float | None:
        """On a loss that is not smooth, the share of its first length that the step still has."""
        return None
