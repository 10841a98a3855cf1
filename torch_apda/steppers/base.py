"""The interface between an optimizer and its way of choosing steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

from torch_apda.problem.assembly import Needs
from torch_apda.problem.block import Block
from torch_apda.problem.problem import Problem
from torch_apda.steppers.progress import Progress
from torch_apda.steppers.step_rules import Secant
from torch_apda.storage.ranks import PartialSum

Options = dict[str, Any]


class Step(NamedTuple):
    """What is known once the gradient is in."""

    problem: Problem
    blocks: list[Block]  # those that move
    secant: Secant
    progress: Progress
    options: Options
    sums: Sequence[Sequence[float]]  # the totals of `Stepper.partial_sums`
    loss: float  # the closure's, or NaN
    is_stationary: bool  # whether the last step was hardly more than rounding
    kept: float  # the fraction of the last step that stayed in the loss's domain


class Status(NamedTuple):
    has_residuals: bool  # whether the stored gradient and the duals come from the last step's loss
    is_verified: bool = True  # whether small residuals mean what they seem to
    annealing: float | None = None  # on a loss that is not smooth, the step over its full length


class Event(Enum):
    """What happens between steps. A stepper may ignore any of these."""

    LOSS_CHANGED = auto()
    LOSS_MAY_HAVE_CHANGED = auto()  # between the last two gradients, as `solve` began
    BUFFERS_LOST = auto()  # those on demand: a step was interrupted, or a parameter replaced
    PAUSED = auto()  # the user is about to look at the parameters
    RESUMED = auto()
    SMALL_RESIDUALS = auto()  # `solve` would stop, if they were verified
    PLATEAU = auto()  # the objective has stopped falling


@dataclass
class Stepper:
    """A way of choosing steps. Its fields are its state; `checkpoints/format.py` lists them."""

    def needs(self, options: Options) -> Needs:
        """Its buffers, and what else it asks of the set-up."""
        return Needs()

    def step(self, step: Step) -> None:
        """Move the blocks, and record the step sizes in `step.progress`."""
        raise NotImplementedError

    def status(self, problem: Problem, progress: Progress) -> Status:
        return Status(has_residuals=progress.age >= 2)

    def notify(self, event: Event, problem: Problem, progress: Progress) -> None:
        pass

    def wants_probe(self, problem: Problem) -> bool:
        """Whether it could learn from the next round of probes."""
        return False

    def read_probe(self, step: Step) -> None:
        """Learn from a round's first probe. If the round goes wrong, `LOSS_CHANGED` follows."""

    def is_probing(self) -> bool:
        """Whether the next gradient belongs to a probe, and not to an iterate."""
        return False

    def has_trial(self) -> bool:
        """Whether the next gradient is wanted at a point that is not the answer so far."""
        return self.is_probing()

    def is_paused(self) -> bool:
        """Whether the parameters hold the answer so far in place of that point."""
        return False

    def partial_sums(
        self, problem: Problem, blocks: list[Block], progress: Progress, options: Options
    ) -> list[list[PartialSum]]:
        """Sums to fetch along with the secant's, which saves a wait for the device."""
        return []
