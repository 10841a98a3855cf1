"""The interface of a metric `M`: a model of the Hessian's shape, in which steps are measured.

A step in it is `argmin_x <grad f, x - z> + L |x - z|_M^2 / 2 + penalties(x)`, from the parameters
`z`. The stepper finds `L`, so the metric's scale does not matter.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch_apda.backends.base import ProxSums
from torch_apda.metrics.history import SecantMemory
from torch_apda.model import Primal
from torch_apda.problem import Problem
from torch_apda.prox.frame import Frames
from torch_apda.run import Step
from torch_apda.storage import Buffer


class Measured(NamedTuple):
    """The last step, in a metric."""

    step_norm_sq: float  # <dx, M dx>
    smoothness: float  # L_k, the root of <dg, M^-1 dg> over that


class Request(NamedTuple):
    tau: float  # 1 / L
    tolerance: float  # of the prox's duality gap, over `|x - z|_M^2 / (2 tau)`
    is_same_tau: bool  # as in the last step, which stood


class ProxResult(NamedTuple):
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

    def suits(self, problem: Problem) -> bool:
        """Asked before the probe and at each step, since the user may edit the problem."""
        return True

    def read_probe(self, step: Step) -> None:
        """Learn from a random displacement. Set `peak` if the metric is worth using."""

    def spread(self) -> float:
        """The largest curvature that it knows of, over the typical one."""
        return 1.0

    def note_kinks(self) -> None:
        """Probes have found some, so a response may say little about the curvature."""

    def revise(self, step: Step, memory: SecantMemory) -> None:
        """Learn from the last steps, before each new one. Only here may its `frames` change."""

    def frames(self, step: Step) -> Frames | None:
        """Coordinates in which it is the identity. Quasi-Newton steps then build on it."""
        return None

    def has_frames(self) -> bool:
        return type(self).frames is not Metric.frames

    # A metric with no frames serves the accelerated steps, by these three.

    def measure(self, step: Step, bound: float) -> Measured:
        """The last step in this metric. `bound` is the present `L`."""
        raise NotImplementedError

    def prox(self, step: Step, request: Request) -> ProxResult:
        """Find the next point, and leave the duals at it. The variables stay where they are."""
        raise NotImplementedError

    def still_pays(self, step: Step, measured: Measured, bound: float) -> bool:
        return True
