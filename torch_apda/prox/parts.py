"""One parameter's share of a prox in a metric that is not diagonal, and one block's."""

import math

import torch
from torch import Tensor

from torch_apda.backends.base import Backend, Summand
from torch_apda.model import Primal, Variable
from torch_apda.problem import Block
from torch_apda.prox.frame import Frame, Frames
from torch_apda.utils import as_real

ROWS = 3  # of `Part.vectors`
STEP, ERROR, SHIFTED_ERROR = range(ROWS)


class Part:
    """Steps and gradients are scaled by `W` and by the root of `lr`, and gradients by `tau` too."""

    rho = 0.0  # the splitting adds K to B, which in the frame is this times the compliance
    target: Tensor  # the last solution of a system in B + K, in the frame
    step: Tensor | None = None  # to the feasible point, in the frame; `None` if that is the target

    def __init__(self, x: Variable, frame: Frame, backend: Backend, tau: float) -> None:
        self.x, self.frame, self.gradient, self._backend = x, frame, x.gradient, backend
        self._tau, self._root_rate = tau, math.sqrt(x.rate)
        self._weightings: dict[int, Tensor] = {}

    def scaled_step(self, factor: float, point: Tensor, origin: Tensor | None = None) -> Summand:
        """That multiple of the step from the origin to the point."""
        return Summand(factor / self._root_rate, self.weighting(1), point, origin)

    def scaled_gradient(
        self, factor: float, gradient: Tensor, less: Tensor | None = None
    ) -> Summand:
        return Summand(factor * self._tau * self._root_rate, self.weighting(-1), gradient, less)

    def weighting(self, power: int) -> Tensor | None:
        """That power of `W`, for each real number of the variable."""
        x = self.x
        if x.metric is not None and power not in self._weightings:
            found = x.metric.pow(-power / 2)
            found = found[..., None] if x.value.is_complex() else found
            self._weightings[power] = found.expand(as_real(x.value).shape).contiguous()
        return self._weightings.get(power)

    def coordinates_of(self, point: Tensor, origin: Tensor) -> Tensor:
        """Of the step from the origin to the point."""
        return self.frame.of_step(self._backend.combine(self.scaled_step(1.0, point, origin)))

    def right_side(self, *summands: Summand) -> Tensor:
        return self.frame.of_gradient(self._backend.combine(*summands))

    def point_at(self, coordinates: Tensor) -> Tensor:
        step = Summand(self._root_rate, self.weighting(-1), self.frame.step(coordinates))
        return self._backend.combine(step, Summand(1.0, None, self.x.value))

    def push_back(self, direction: Tensor, tau: float) -> Tensor:
        """What the variable's own prox adds to that direction, on a short step along it."""
        size = self.x.step_size(tau)
        return (self.x.value - size * direction - self.x.descend(direction, tau)) / size

    def vectors(self, unit: float) -> Tensor:
        """The step, its distance from the target, and `K` times that."""
        step = self.target if self.step is None else self.step
        found = step.new_empty(ROWS, len(step))
        torch.div(step, unit, out=found[STEP])
        torch.sub(step, self.target, out=found[ERROR]).div_(unit)
        torch.mul(found[ERROR], self.frame.compliance, out=found[SHIFTED_ERROR]).mul_(self.rho)
        self.step = None
        return found


class BlockSplitting:
    """How a block's penalties take their turn between two solves. This one's block has none."""

    def __init__(self, block: Block, frames: Frames, tau: float) -> None:
        self.block, self.tau = block, tau
        self.parts = [
            Part(x, frames[x], block.backend, tau) for x in block.variables if x in frames
        ]

    def right_sides(self) -> list[Tensor]:
        """Of the next system, in the frames."""
        return [part.right_side(part.scaled_gradient(-1.0, part.gradient)) for part in self.parts]

    def finish(self) -> Primal:
        """Return the points."""
        return {part.x: part.point_at(part.target) for part in self.parts}
