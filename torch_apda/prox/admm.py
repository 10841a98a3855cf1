"""ADMM, for an image with one TV in a spectral metric: the penalty's turn is one dual step.

A sweep carries information one pixel, which is slow at a large weight. Here the system in the
frame holds a bound on the TV's Laplacian too, so each iteration reaches across the whole image
(Chambolle and Pock, 2011). A constraint is one more dual.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_apda.backends.base import ProxSums, Split
from torch_apda.model import Primal
from torch_apda.operators.lattice import Lattice
from torch_apda.problem import Block
from torch_apda.prox import accuracy, splitting
from torch_apda.prox.frame import Frames, SpectralFrame
from torch_apda.prox.parts import BlockSplitting, Effort
from torch_apda.storage import PartialSum
from torch_apda.utils import as_tensor, in_metric


def lone_lattice(block: Block, axes: Sequence[int]) -> Lattice | None:
    """That of the block's TV, if it is one image whose only penalty is a TV along these axes."""
    is_alone = len(block.variables) == len(block.terms) == 1
    lattice = splitting.lattice_of(block.terms[0]) if is_alone else None
    return lattice if lattice and sorted(axis.dim for axis in lattice.axes) == [*axes] else None


def roughness(metric: Tensor | None, lattice: Lattice) -> float:
    """The largest relative change of `W` between neighbours."""
    if metric is None:
        return 0.0
    unscaled = Lattice(tuple(axis._replace(scale=1.0) for axis in lattice.axes))
    return -math.expm1(-float(unscaled.differences(metric.log()).abs_().max()) / 2)


class Admm(BlockSplitting):
    def __init__(self, block: Block, frames: Frames, tau: float, roughness: float) -> None:
        """It starts at the image's value, with the duals as they are."""
        super().__init__(block, frames, tau)
        (self._part,), (self._term,), self._roughness = self.parts, block.terms, roughness
        part, self._relaxation = self._part, 1.0
        self._point = self._iterate = part.x.value  # the first is feasible
        self._direction = block.directions()[part.x]
        self._normal: Tensor | None = None  # the constraint's dual
        if part.x.constraint is not None:
            self._normal = part.push_back(self._direction, tau)
            self._direction = self._direction + self._normal
        self._step: Tensor | None = None  # in the frame; `None` is zero

    def stiffen(self, effort: Effort) -> None:
        part, norm_sq = self._part, self._term.norm**2
        frame, x = part.frame, part.x
        assert isinstance(frame, SpectralFrame)
        sigma, rho = effort.coupling * frame.typical / norm_sq, 0.0
        if x.constraint is not None:  # as stiff as the rest of the system typically is
            rho = frame.typical * max(effort.stiffness, 1 + effort.coupling / 2)
            self._size = x.step_size(self.tau / rho)
        # With W between them, the differences of u are at most |Du| + roughness |u|.
        slack = 1.5 if self._roughness else 1.0
        level = rho + sigma * slack * self._roughness**2 * norm_sq
        part.shift = (frame.laplacian() * (sigma * slack)).add_(level).mul_(frame.compliance)
        self._sigma = sigma / (self.tau * x.rate)

    def right_sides(self) -> list[Tensor]:
        part = self._part
        right = part.right_side(part.scaled_gradient(-1.0, self._direction))
        step = self._step if part.step is None else part.step
        return [right if step is None else right.addcmul_(as_tensor(part.shift), step)]

    def advance(self, sweeps: int, left: int) -> PartialSum:
        """A batch ends with an iteration that is not relaxed, and a turn that only measures."""
        part, x = self._part, self._part.x
        if part.step is None:  # or the target is that of a measurement
            self._step = (
                part.target
                if self._step is None
                else self._step.lerp_(part.target, self._relaxation)
            )
            self._iterate = part.point_at(self._step)
        self._relaxation, part.step = splitting.RELAXATION if left > 1 else 1.0, None
        if not left:
            return self._measured()
        request = Split({x: self._iterate}, [self._sigma], self._relaxation)
        self._direction = self.block.updates.split(request)[x]
        if self._normal is not None:
            normal = self._next_normal(self._normal)
            self._direction.add_(normal, alpha=2).sub_(self._normal)
            self._normal.lerp_(normal, self._relaxation)
        return ()

    def _next_normal(self, normal: Tensor) -> Tensor:
        """It also finds the feasible point at which that is a subgradient."""
        constraint = self._part.x.constraint
        assert constraint is not None
        pushed = (normal * self._size).add_(self._iterate)
        self._point = constraint.prox(pushed, self._size)
        return (pushed - self._point).div_(self._size)

    def _measured(self) -> PartialSum:
        part, x, block = self._part, self._part.x, self.block
        self._point, self._direction, part.step = self._iterate, block.directions()[x], self._step
        if self._normal is not None:
            self._direction += self._next_normal(self._normal)
            part.step = part.coordinates_of(self._point, x.value)
        gap, size = block.updates.gap(self._term, {x: self._point})
        x_norm_sq = block.backend.squared_norm(in_metric(self._point, x.metric, -0.5))[0]
        return torch.stack([x_norm_sq.new_zeros(()) + y for y in (gap, 0, 0, 0, x_norm_sq, size)])

    def gap_rounding(self, sums: ProxSums) -> float:
        return accuracy.gap_rounding(sums, self.block.roundoff, self._term.norm)

    def points(self) -> Primal:
        return {self._part.x: self._point}
