"""Douglas-Rachford splitting: the penalties' turn is their prox in the diagonal metric `rho W^2`.

A few sweeps stand in for that prox, so it serves whatever sweeps serve, and keeps exact zeros.
"""

import torch
from torch import Tensor

from torch_apda.backends.base import ProxSums
from torch_apda.model import Primal
from torch_apda.problem import Block, largest_rate
from torch_apda.prox import accuracy
from torch_apda.prox.frame import Frames
from torch_apda.prox.parts import BlockSplitting, Effort
from torch_apda.storage import PartialSum

_RELAXATION = 1.6  # at 1.9 the sweeps' own error makes it unstable


class DouglasRachford(BlockSplitting):
    def __init__(self, block: Block, frames: Frames, tau: float) -> None:
        """It starts at the variables' values, with the duals as they are."""
        super().__init__(block, frames, tau)
        self._rho, self._relaxation, directions = 0.0, 1.0, block.directions()
        self._points: Primal = {}
        self._steps = [torch.zeros_like(part.x.value) for part in self.parts]  # to the points
        self._pulls = []  # what the sweeps add to the gradient, to draw them towards the target
        for part in self.parts:
            direction = directions[part.x]
            if part.x.proximals:
                direction = direction + part.push_back(direction, tau)
            self._pulls.append(direction * -part.tau_root)

    def stiffen(self, effort: Effort) -> None:
        rho = effort.stiffness * min(part.frame.typical for part in self.parts)
        for part, step, pull in zip(self.parts, self._steps, self._pulls, strict=True):
            pull.add_(step, alpha=self._rho - rho)  # which keeps the point and its subgradient
            part.shift = rho * part.frame.compliance
        self._rho = rho

    def right_sides(self) -> list[Tensor]:
        return [
            part.frame.of_gradient(torch.add(pull, step, alpha=2 * self._rho))
            for part, step, pull in zip(self.parts, self._steps, self._pulls, strict=True)
        ]

    def advance(self, sweeps: int, left: int) -> PartialSum:
        block, tau = self.block, self.tau / self._rho
        values = {x: x.value.clone() for x in self._points if x.is_field}
        try:
            for field in values:  # the loss does not hold a field back, so its centre moves too
                field.value.copy_(self._points[field])
            for part, step, pull in zip(self.parts, self._steps, self._pulls, strict=True):
                step.sub_(part.frame.step(part.target))
                pull.add_(step, alpha=self._relaxation * self._rho)
                part.x.gradient = (pull / part.tau_root).add_(part.gradient)
            unmeasured = {x: x.gradient for x in block.variables} if left else None
            ages = range(sweeps if block.duals else 0)
            sums = block.updates.sweep(tau, block.dual_step(tau), ages, unmeasured)
        finally:
            for part in self.parts:
                part.x.gradient = part.gradient
            for field, value in values.items():
                field.value.copy_(value)
        self._points, self._relaxation = block.updates.proximal_points(), _RELAXATION
        for part, step in zip(self.parts, self._steps, strict=True):
            part.scaled_(torch.sub(self._points[part.x], part.x.value, out=step))
            part.step = None if left else part.frame.of_step(step)
        return sums

    def gap_rounding(self, sums: ProxSums) -> float:
        block = self.block
        tau = self.tau * largest_rate([block]) / self._rho
        return accuracy.gap_rounding(sums, block.roundoff, block.norm or 1, tau) / 4

    def points(self) -> Primal:
        return self._points
