"""The interface of a metric `M`: a model of the Hessian's shape, in which steps are measured.

A step in it is `argmin_x <grad f, x - z> + L |x - z|_M^2 / 2 + penalties(x)`, from the parameters
`z`. The stepper finds `L`, so the metric's scale does not matter.

The default is diagonal: a step size for each entry, or one for all until probes find a need.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch_apda._curvature.pairs import SecantMemory
from torch_apda._kernels.base import ProxSums
from torch_apda._problem import Problem, Step, largest_rate
from torch_apda._prox.frame import Frames
from torch_apda._prox.solver import solve_prox
from torch_apda._variables import Buffer, Primal

_MOST_SWEEPS, _LEAST_SWEEPS = 200, 16
_FEW_SWEEPS = 8  # where each calls a costly prox, and the gradient is known to be cheap
_COSTLY_SWEEPS = 32  # where each calls an operator that is no stencil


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


@dataclass
class DiagonalMetric(Metric):
    """Its tensors are the variables' `metric`, which `scaling.py` sets. Sweeps solve its prox."""

    repeats: int = 0  # sweeps allowed so far on a prox that does not change

    def measure(self, step: Step, bound: float) -> Measured:
        return Measured(step.secant.step_norm_sq, step.progress.smoothness)

    def prox(self, step: Step, request: Request) -> ProxResult:
        most, is_repeat = _most_sweeps(step), request.is_same_tau and _is_same_point(step)
        if is_repeat:  # it gets few sweeps at a time, but unbroken
            most = min(max(self.repeats // 2, _LEAST_SWEEPS), most)
        self.repeats = self.repeats + most if is_repeat else 0
        found = solve_prox(
            step.problem, step.blocks, request.tau, request.tolerance, most, resume=is_repeat
        )
        return ProxResult(*found, is_repeat=is_repeat)


def _most_sweeps(step: Step) -> int:
    if step.gradient_work < math.inf and any(block.has_costly_prox for block in step.blocks):
        return _FEW_SWEEPS
    return _MOST_SWEEPS if all(block.has_cheap_sweeps for block in step.blocks) else _COSTLY_SWEEPS


def _is_same_point(step: Step) -> bool:
    """Whether `x - tau grad f` is as it was, as in denoising."""
    secant, tau = step.secant, step.progress.tau * largest_rate(step.blocks)
    step_sq, change_sq, product, *_ = secant
    return step_sq - 2 * tau * product + tau * tau * change_sq <= 0.01 * step_sq
