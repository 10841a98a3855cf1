"""The interface between an optimizer and its iteration."""

from dataclasses import dataclass
from typing import NamedTuple

from torch_apda._problem import Needs, Options, Problem, Progress, Step
from torch_apda._problem.block import Blocks
from torch_apda._variables import Primal, Quantities

OVERSHOOT = 3.0  # the largest L_k / L at which a step stands


class Status(NamedTuple):
    has_residuals: bool  # whether the stored gradient and the duals come from the last step's loss
    annealing: float | None = None  # on a loss that is not smooth, the step over its full length
    is_probing: bool = False  # whether the next gradient is wanted at a point that is no iterate


@dataclass
class Stepper:
    """An iteration. Only `step` is required. Its fields are its state, and go into checkpoints.

    The engine switches off autograd, autocast and TF32 while it calls these methods.
    """

    def needs(self, options: Options) -> Needs:
        """Its buffers, and what else it asks of the set-up."""
        return Needs()

    def partial_sums(
        self, problem: Problem, blocks: Blocks, progress: Progress, options: Options
    ) -> Quantities:
        """Sums to fetch along with the secant's, which saves a wait for the device."""
        return []

    def step(self, step: Step) -> None:
        """Move the blocks, and record the step sizes in `step.progress`."""
        raise NotImplementedError

    def status(self, progress: Progress) -> Status:
        return Status(has_residuals=progress.age >= 2)

    def restart(self, problem: Problem, progress: Progress) -> None:
        """Forget what was learnt of the loss, which has changed."""

    def renumber(self, origins: dict[int, int]) -> None:
        """After a set-up: the last index of each parameter that kept its state, by its new one."""

    # `solve` calls these two.

    def anneal(self) -> None:
        """The objective has stopped falling."""

    def confirms_ending(self, problem: Problem, progress: Progress) -> bool:
        """Whether the residuals mean what they seem to. If not, it should soon find out."""
        return True

    # The rest is for a stepper that wants gradients at points that are not its answer so far.

    def probe(self, step: Step) -> float | None:
        """Gets each gradient first; `None` lets it pass. Otherwise it returns the iterate's loss.

        No step follows while it `is_probing`. After that, one follows from the values and the
        gradients that it has left.
        """
        return None

    def answer(self, problem: Problem) -> Primal:
        """The answer so far, if the parameters hold a trial in its place."""
        return {}


@dataclass
class SmoothStepper(Stepper):
    """An iteration for smooth losses, which `Adaptive` can take turns with."""

    def stands(self, step: Step) -> bool:
        """Whether the last step is one to go on from. Asking changes nothing."""
        secant, tau = step.secant, step.progress.tau
        return secant.change_norm_sq * tau**2 <= OVERSHOOT**2 * secant.step_norm_sq

    def take_over(self, step: Step) -> None:
        """Get ready to go on from a step for kinks."""
        step.progress.change_metric()

    def takes_light_steps(self, step: Step) -> bool:
        """Whether it leaves its metric unused for now, to save work."""
        return False

    def crosses_kinks(self, step: Step) -> bool:
        """Whether it can make progress across kinks, if only for a while."""
        return False
