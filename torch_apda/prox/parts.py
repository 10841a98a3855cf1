"""One parameter's share of a prox in a metric that is not diagonal, and one block's."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_apda.backends.base import ProxSums
from torch_apda.model import Primal, Variable
from torch_apda.problem import Block
from torch_apda.prox.frame import Frame, Frames
from torch_apda.storage import PartialSum

STEP, ERROR, SHIFTED_ERROR, LEAD = range(4)  # the rows of `Part.vectors`


@dataclass
class Effort:
    """A splitting's settings. Its stiffnesses are multiples of the metric's typical curvature."""

    stiffness: float = 1.0  # on the identity, for Douglas-Rachford
    coupling: float = 1.0  # on the Laplacian at its norm, for ADMM
    sweeps: int = 4


class Part:
    """Steps and gradients are scaled by `W` and by the root of `lr`, and gradients by `tau` too."""

    shift: Tensor | float = 0.0  # the diagonal K that the splitting adds to B, in the frame
    target: Tensor  # the last solution of a system in B + K, in the frame
    step: Tensor | None = None  # to the feasible point, in the frame; `None` if that is the target

    def __init__(self, x: Variable, frame: Frame, tau: float) -> None:
        self.x, self.frame, self.gradient = x, frame, x.gradient
        self.root = math.sqrt(x.rate) if x.metric is None else (x.metric * x.rate).sqrt_()
        self.tau_root = tau * self.root

    def scaled_(self, step: Tensor) -> Tensor:
        return step.div_(self.root) if isinstance(self.root, Tensor) or self.root != 1 else step

    def point_at(self, coordinates: Tensor) -> Tensor:
        """It may overwrite the coordinates."""
        step = self.frame.step(coordinates)
        if isinstance(self.root, Tensor):
            return torch.addcmul(self.x.value, step, self.root, out=step)
        return torch.add(self.x.value, step, alpha=self.root, out=step)

    def push_back(self, direction: Tensor, tau: float) -> Tensor:
        """What the variable's own prox adds to that direction, on a short step along it."""
        size = self.x.step_size(tau)
        return (self.x.value - size * direction - self.x.descend(direction, tau)) / size

    def vectors(self, unit: float, has_lead: bool) -> Tensor:
        """The step, its distance from the target, `K` times that, and the extrapolation."""
        step = self.target if self.step is None else self.step
        found = step.new_empty(3 + has_lead, len(step))
        torch.div(step, unit, out=found[STEP])
        torch.sub(step, self.target, out=found[ERROR]).div_(unit)
        torch.mul(found[ERROR], self.shift, out=found[SHIFTED_ERROR])
        if has_lead:
            found[LEAD] = self.frame.of_step(self.scaled_(self.x.extrapolation / unit))
        return found


class BlockSplitting:
    """How a block's penalties take their turn between two solves. This one's block has none."""

    def __init__(self, block: Block, frames: Frames, tau: float) -> None:
        self.block, self.tau = block, tau
        self.parts = [Part(x, frames[x], tau) for x in block.variables if x in frames]

    def stiffen(self, effort: Effort) -> None:
        """Set the parts' shifts."""

    def right_sides(self) -> list[Tensor]:
        """Of the next system, in the frames."""
        return [part.frame.of_gradient(part.gradient * -part.tau_root) for part in self.parts]

    def advance(self, sweeps: int, left: int) -> PartialSum:
        """Take the block's turn, given the parts' targets.

        With no turns `left` in a batch, it leaves feasible points and duals, sets the parts'
        steps, and returns `ProxSums` with the penalties' Fenchel gap.
        """
        return ()

    def gap_rounding(self, sums: ProxSums) -> float:
        """The part of that gap which rounding explains."""
        return 0.0

    def points(self) -> Primal:
        return {part.x: part.point_at(part.target) for part in self.parts}
