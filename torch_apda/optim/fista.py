"""FISTA (Beck and Teboulle, 2009): proximal gradient steps of fixed length, with momentum."""

import math
from dataclasses import dataclass
from typing import Any

from torch_apda._numbers import checked_number
from torch_apda.optim.base import CompositeOptimizer, Params, parts
from torch_apda.optim.momentum import NEEDS, drop_momentum, proximal_points
from torch_apda.optim.progress import Progress
from torch_apda.problem.block import Block, ProxRequest
from torch_apda.problem.problem import Problem
from torch_apda.stepsize import Secant

_TOLERANCE, _MOST_SWEEPS = 0.01, 500


@dataclass
class _Progress(Progress):
    t: float = 1.0


class FISTA(CompositeOptimizer):
    """The paper's fixed-step accelerated baseline, for `tau <= 1 / L`.

    The parameters hold the extrapolated point, where the next gradient is needed. With the identity
    operator the prox is exact; with others, dual sweeps approximate it. The other arguments are
    those of `APDA`.
    """

    _algorithm = "FISTA"
    _shared_options = ("tau",)
    _progress: _Progress

    def __init__(
        self,
        params: Params,
        operator: Any = None,
        regularizer: Any = None,
        *,
        tau: float,
        penalties: Any = (),
        constraint: Any = None,
        operator_norm: float | None = None,
        lr: float = 1.0,
        fused: bool | None = None,
    ) -> None:
        defaults = parts(operator, regularizer, penalties, constraint, operator_norm, lr)
        defaults["tau"] = checked_number("tau", tau)
        super().__init__(params, defaults, _Progress(), NEEDS._replace(fused=fused))

    def _advance(self, problem: Problem, blocks: list[Block], secant: Secant) -> None:
        progress = self._progress
        if progress.age == 0:
            progress.t = 1.0
            drop_momentum(blocks)
        progress.tau = self.param_groups[0]["tau"]
        progress.sigma = 1 / (progress.tau * problem.norm**2) if problem.norm else 0.0
        progress.smoothness = progress.estimate(problem, secant)
        proximal_points(problem, blocks, ProxRequest(progress.tau, _TOLERANCE, _MOST_SWEEPS))
        last, progress.t = progress.t, (1 + math.sqrt(1 + 4 * progress.t**2)) / 2
        for block in blocks:
            block.extrapolate((last - 1) / progress.t)
