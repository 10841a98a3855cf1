"""The interface of a metric `M`: a model of the Hessian's shape, in which steps are measured.

A step in it is `argmin_x <grad f, x - z> + L |x - z|_M^2 / 2 + penalties(x)`, from the parameters
`z`. The stepper finds `L`, so the metric's scale does not matter.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch

from torch_apda.backends.base import ProxSums
from torch_apda.model import Primal
from torch_apda.problem import Problem
from torch_apda.prox.frame import Frames, coordinates
from torch_apda.run import SecantMemory, Step
from torch_apda.storage import Buffer
from torch_apda.utils import squared_norm

_LEAST_SAVING = 2.5  # a step's squared length in the diagonal metric, over that in this one
_FIRST_SAVING = 6.0  # the benefit of the doubt: the first steps are smooth in any metric
_MEMORY = 10  # steps over which the saving is averaged


class Measured(NamedTuple):
    """The last step, in a metric."""

    step_norm_sq: float  # <dx, M dx>
    smoothness: float  # L_k, the root of <dg, M^-1 dg> over that


class Request(NamedTuple):
    tau: float  # 1 / L
    tolerance: float  # of the prox's duality gap, over `|x - z|_M^2 / (2 tau)`
    is_same_tau: bool  # as in the last step, which stood


class Prox(NamedTuple):
    sums: ProxSums  # in the metric
    is_accurate: bool
    points: Primal | None = None  # unless the blocks' last sweeps hold them
    is_repeat: bool = False  # whether it was the last step's subproblem again


@dataclass
class Metric:
    """Its fields are its scalar state, and go into checkpoints. Tensors go into `buffers`."""

    buffers: ClassVar[tuple[Buffer, ...]] = ()  # to `problem.allocate` when they are needed
    needs_coupling: ClassVar[bool] = False  # whether it is of no use on an entrywise loss
    peak: float = 0.0  # the largest curvature in this metric, as the probe showed it
    diagonal_bound: float = 0.0  # what `L` would be in the diagonal metric
    log_saving: float = math.log(_FIRST_SAVING)

    def suits(self, problem: Problem) -> bool:
        """Asked before the probe and at each step, since the user may edit the problem."""
        return True

    def read_probe(self, step: Step) -> None:
        """Learn from a random displacement. Set `peak` if the metric is worth using."""

    def revise(self, step: Step, memory: SecantMemory) -> bool:
        """Learn from the last steps, before each new one. Return whether the metric has changed."""
        return False

    def frames(self, step: Step) -> Frames | None:
        """Coordinates in which it is the identity. With them it needs no `measure` and no `prox`,
        and quasi-Newton steps can build on it."""
        return None

    def measure(self, step: Step, bound: float) -> Measured:
        """The last step in this metric. `bound` is the present `L`."""
        sums = []
        for x, frame in (self.frames(step) or {}).items():
            pair = coordinates(x, frame, (x.value - x.previous, x.gradient - x.previous_gradient))
            sums.append(torch.stack([*map(squared_norm, pair)]))
        step_sq, change_sq = step.problem.total(sums)
        return Measured(step_sq, math.sqrt(change_sq) / math.sqrt(step_sq) if step_sq else 0.0)

    def prox(self, step: Step, request: Request) -> Prox:
        """Find the next point, and leave the duals at it. The variables stay where they are."""
        raise NotImplementedError

    def still_pays(self, step: Step, measured: Measured, bound: float) -> bool:
        """Whether recent steps would have been much shorter in the diagonal metric."""
        if not step.secant.step_norm_sq:
            return True
        saving = 1.0  # at the end, a costlier prox only magnifies the rounding of x
        if not step.is_stationary:
            self.diagonal_bound = max(min(self.diagonal_bound, 2 * bound), step.progress.smoothness)
            diagonal = self.diagonal_bound * step.secant.step_norm_sq
            saving = diagonal / (bound * measured.step_norm_sq) if measured.step_norm_sq else 1.0
        self.log_saving += (math.log(saving) - self.log_saving) / _MEMORY
        return self.log_saving > math.log(_LEAST_SAVING)

    def begin(self, diagonal_bound: float) -> None:
        self.diagonal_bound, self.log_saving = diagonal_bound, math.log(_FIRST_SAVING)

    def release(self, problem: Problem) -> None:
        problem.release(*self.buffers)
        problem.derived.clear()  # the place for what it derives from its buffers
