"""The interface between an optimizer and its iteration."""

from dataclasses import dataclass
from typing import NamedTuple

from torch_apda.problem import Block, Needs, Problem
from torch_apda.run import Options, Progress, Step
from torch_apda.storage import PartialSum


class Status(NamedTuple):
    has_residuals: bool  # whether the stored gradient and the duals come from the last step's loss
    annealing: float | None = None  # on a loss that is not smooth, the step over its full length


class Held(NamedTuple):
    """`Step.loss` and `Step.kept`, at an iterate whose step has waited for probes."""

    loss: float
    kept: float


@dataclass
class Stepper:
    """An iteration. Only `step` is required. Its fields are its state, and go into checkpoints."""

    def needs(self, options: Options) -> Needs:
        """Its buffers, and what else it asks of the set-up."""
        return Needs()

    def partial_sums(
        self, problem: Problem, blocks: list[Block], progress: Progress, options: Options
    ) -> list[list[PartialSum]]:
        """Sums to fetch along with the secant's, which saves a wait for the device."""
        return []

    def step(self, step: Step) -> None:
        """Move the blocks, and record the step sizes in `step.progress`."""
        raise NotImplementedError

    def status(self, progress: Progress) -> Status:
        return Status(has_residuals=progress.age >= 2)

    def restart(self, problem: Problem, progress: Progress) -> None:
        """Forget what was learnt of the loss, which has changed."""

    def lose_buffers(self, problem: Problem, progress: Progress) -> None:
        """Those on demand are gone: a step was interrupted, or a parameter replaced."""
        self.restart(problem, progress)

    def survives_kinks(self) -> bool:
        """Whether it should carry on for now, though probes have found kinks."""
        return False

    def take_on_kinks(self, step: Step) -> bool:
        """Prepare to step on a loss with kinks, if it may survive them, and say whether it may."""
        return False

    # `solve` calls these three.

    def expect_jump(self) -> None:
        """The loss may have changed between the last two gradients."""

    def anneal(self) -> None:
        """The objective has stopped falling."""

    def confirms_residuals(self, problem: Problem, progress: Progress) -> bool:
        """Whether small residuals mean what they seem to. If not, it should soon find out."""
        return True

    # The rest is for a stepper that wants gradients at points that are not its answer so far.

    def probe(self, step: Step) -> Held | None:
        """Gets each gradient first; `None` lets it pass. Otherwise no step follows while it
        `is_probing`. After that, one follows from the values and gradients that it has left."""
        return None

    def has_trial(self) -> bool:
        """Whether the next gradient is wanted at such a point."""
        return False

    def is_probing(self) -> bool:
        """Whether that point is a probe, which is no iterate at all."""
        return False

    def pause(self, problem: Problem) -> None:
        """Put the answer into the parameters, in place of the trial."""

    def resume(self, problem: Problem, progress: Progress) -> None:
        """Put the trial back."""

    def is_paused(self) -> bool:
        return False
