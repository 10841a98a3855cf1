"""Douglas-Rachford splitting: the penalties' turn is their prox in the diagonal metric `rho W^2`.

A few sweeps stand in for that prox, so it serves whatever sweeps serve, and keeps exact zeros.
"""

import math

import torch
from torch import Tensor

from torch_apda._kernels.base import ProxSums
from torch_apda._problem import Block, largest_rate
from torch_apda._prox.frame import Frame
from torch_apda._prox.solver import sweeps_rounding
from torch_apda._variables import PartialSum, Primal, Variable

ROWS = 3  # of `Part.vectors`
STEP, ERROR, SHIFTED_ERROR = range(ROWS)
_RELAXATION = 1.6  # nearer to 2, the sweeps' own error makes it unstable


class Part:
    """One parameter's share. Steps are divided by its `scale`, and gradients multiplied by it."""

    rho = 0.0  # the splitting adds K to B, which in the frame is this times the compliance
    target: Tensor  # the last solution of a system in B + K, in the frame
    drawing: Tensor  # with a prox: what the sweeps take for the gradient, to near the target
    offset: Tensor | None = None  # with a prox: the scaled step to the feasible point

    def __init__(self, x: Variable, frame: Frame, tau: float) -> None:
        self.x, self.frame, self.gradient, self._tau = x, frame, x.gradient, tau
        metric = x.value.real.new_ones(()) if x.metric is None else x.metric
        self.scale = metric.sqrt().mul_(math.sqrt(x.rate))

    def right_side(self) -> Tensor:
        """Of the next system, in the frame."""
        if self.offset is None:
            return self.frame.of_gradient(self.gradient * self.scale).mul_(-self._tau)
        side = (self.drawing - self.gradient).mul_(self.scale).mul_(self._tau)
        return self.frame.of_gradient(side.add_(self.offset, alpha=2 * self.rho))

    def drawn(self, stiffness: float, target: Tensor | None = None) -> Tensor:
        """The drawing, plus the gradient of `stiffness |offset - target|^2 / 2`."""
        assert self.offset is not None
        distance = self.offset if target is None else self.offset - self.frame.step(target)
        return torch.addcdiv(self.drawing, distance, self.scale, value=stiffness / self._tau)

    def vectors(self, unit: float) -> Tensor:
        """The step, its distance from the target, and `K` times that."""
        step = self.target if self.offset is None else self.frame.of_step(self.offset)
        found = step.new_empty(ROWS, len(step))
        torch.div(step, unit, out=found[STEP])
        torch.sub(step, self.target, out=found[ERROR]).div_(unit)
        torch.mul(found[ERROR], self.frame.compliance, out=found[SHIFTED_ERROR]).mul_(self.rho)
        return found

    def point_at_target(self) -> Tensor:
        return torch.addcmul(self.x.value, self.frame.step(self.target), self.scale)


class DouglasRachford:
    """How the penalties of one block take their turn between two solves."""

    def __init__(self, block: Block, parts: list[Part], tau: float, is_warm: bool) -> None:
        """It starts at the variables' values, with the duals as they are.

        If it `is_warm`, it also has the subgradients that `finish` has left.
        """
        self._block, self._parts, self._tau = block, parts, tau
        self._rho, self._relaxation = 0.0, 1.0
        self._points: Primal = {part.x: part.x.value for part in parts}
        directions = {} if is_warm else block.directions()
        for part in parts:
            x, part.offset = part.x, torch.zeros_like(part.x.value)
            if x in directions and x.proximals:  # as far as its own prox lets a short step go
                directions[x] = (x.value - x.descend(directions[x], tau)) / x.step_size(tau)
            part.drawing = x.extrapolation if is_warm else x.gradient - directions[x]

    def stiffen(self, stiffness: float) -> None:
        """Set the parts' shifts, to this multiple of the metric's typical curvature."""
        rho = stiffness * min(part.frame.typical for part in self._parts)
        for part in self._parts:
            if self._rho:  # keep the point and its subgradient
                part.drawing = part.drawn(self._rho - rho)
            part.rho = rho
        self._rho = rho

    def advance(self, sweeps: int, left: int) -> PartialSum:
        """Take the block's turn, given the parts' targets.

        With no turns `left` in a batch, it returns `ProxSums` with the penalties' Fenchel gap.
        """
        block, tau = self._block, self._tau / self._rho
        values = {x: x.value.clone() for x in self._points if x.is_field}
        try:
            for field in values:  # the loss does not hold a field back, so its centre moves too
                field.value.copy_(self._points[field])
            for part in self._parts:
                part.x.gradient = part.drawing = part.drawn(
                    self._relaxation * self._rho, part.target
                )
            unmeasured = {x: x.gradient for x in block.variables} if left else None
            ages = range(sweeps if block.duals else 0)
            sums = block.updates.sweep(tau, block.dual_step(tau), ages, unmeasured)
        finally:
            for part in self._parts:
                part.x.gradient = part.gradient
            for field, value in values.items():
                field.value.copy_(value)
        self._points, self._relaxation = block.updates.proximal_points(), _RELAXATION
        for part in self._parts:
            torch.sub(self._points[part.x], part.x.value, out=part.offset).div_(part.scale)
        return sums

    def gap_rounding(self, sums: ProxSums) -> float:
        """The part of that gap which rounding explains."""
        tau = self._tau * largest_rate([self._block]) / self._rho
        return sweeps_rounding(sums, self._block, tau)

    def finish(self) -> Primal:
        """These steps have no momentum, so its buffer keeps minus the penalties' subgradient."""
        for part in self._parts:
            part.x.extrapolation.copy_(part.drawn(self._rho))
        return self._points
