"""Douglas-Rachford splitting: the penalties' turn is their prox in the diagonal metric `rho W^2`.

A few sweeps stand in for that prox, so it serves whatever sweeps serve, and keeps exact zeros.
"""

from torch import Tensor

from torch_apda.backends.base import ProxSums, Summand
from torch_apda.model import Primal
from torch_apda.problem import Block, largest_rate
from torch_apda.prox.frame import Frames
from torch_apda.prox.parts import BlockSplitting, Part
from torch_apda.prox.solver import sweeps_rounding
from torch_apda.storage import PartialSum

_RELAXATION = 1.6  # at 1.9 the sweeps' own error makes it unstable


class DouglasRachford(BlockSplitting):
    def __init__(self, block: Block, frames: Frames, tau: float, is_warm: bool) -> None:
        """It starts at the variables' values, with the duals as they are.

        If it `is_warm`, it also has the subgradients that `finish` has left.
        """
        super().__init__(block, frames, tau)
        self._rho, self._relaxation = 0.0, 1.0
        self._points: Primal = {part.x: part.x.value for part in self.parts}
        # What the sweeps take for the gradient, to near the target.
        self._drawing: Primal = {part.x: part.x.extrapolation for part in self.parts}
        if not is_warm:
            directions = block.directions()
            for part in self.parts:
                direction = directions[part.x]
                if part.x.proximals:
                    direction = direction + part.push_back(direction, tau)
                self._drawing[part.x] = part.gradient - direction

    def stiffen(self, stiffness: float) -> None:
        """Set the parts' shifts, to this multiple of the metric's typical curvature."""
        rho = stiffness * min(part.frame.typical for part in self.parts)
        for part in self.parts:
            if self._rho:  # keep the point and its subgradient
                self._drawing[part.x] = self._drawn(part, self._rho - rho)
            part.rho = rho
        self._rho = rho

    def right_sides(self) -> list[Tensor]:
        return [
            part.right_side(
                part.scaled_gradient(1.0, self._drawing[part.x], part.gradient),
                part.scaled_step(2 * self._rho, self._points[part.x], part.x.value),
            )
            for part in self.parts
        ]

    def _drawn(self, part: Part, stiffness: float, target: Tensor | None = None) -> Tensor:
        """The drawing, plus the point's gradient of `stiffness |scaled step - target|^2 / 2`."""
        x, factor = part.x, stiffness / (self.tau * part.x.rate)
        summands = [
            Summand(1.0, None, self._drawing[x]),
            Summand(factor, part.weighting(2), self._points[x], x.value),
        ]
        if target is not None:
            summands.append(part.scaled_step(-stiffness / self.tau, target))
        return self.block.backend.combine(*summands)

    def advance(self, sweeps: int, left: int) -> PartialSum:
        """Take the block's turn, given the parts' targets.

        With no turns `left` in a batch, it sets the parts' steps, and returns `ProxSums` with the
        penalties' Fenchel gap.
        """
        block, tau = self.block, self.tau / self._rho
        values = {x: x.value.clone() for x in self._points if x.is_field}
        try:
            for field in values:  # the loss does not hold a field back, so its centre moves too
                field.value.copy_(self._points[field])
            for part in self.parts:
                stiffness, target = self._relaxation * self._rho, part.frame.step(part.target)
                part.x.gradient = self._drawing[part.x] = self._drawn(part, stiffness, target)
                del target
            unmeasured = {x: x.gradient for x in block.variables} if left else None
            ages = range(sweeps if block.duals else 0)
            sums = block.updates.sweep(tau, block.dual_step(tau), ages, unmeasured)
        finally:
            for part in self.parts:
                part.x.gradient = part.gradient
            for field, value in values.items():
                field.value.copy_(value)
        self._points, self._relaxation = block.updates.proximal_points(), _RELAXATION
        for part in self.parts:
            part.step = None if left else part.coordinates_of(self._points[part.x], part.x.value)
        return sums

    def gap_rounding(self, sums: ProxSums) -> float:
        """The part of that gap which rounding explains."""
        tau = self.tau * largest_rate([self.block]) / self._rho
        return sweeps_rounding(sums, self.block, tau)

    def finish(self) -> Primal:
        """These steps have no momentum, so its buffer keeps minus the penalties' subgradient."""
        for part in self.parts:
            part.x.extrapolation.copy_(self._drawn(part, self._rho))
        return self._points
