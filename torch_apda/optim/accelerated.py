"""AcceleratedAPDA, this library's extension, for `min f(x) + h(x) + sum g_i(A_i x)`.

Each step is a proximal gradient step with momentum. Its length comes from APDA's estimate `L_k`,
and its prox from warm-started sweeps on APDA's duals. docs/algorithm.md has the safeguard's proof.
"""

import math
from dataclasses import dataclass
from typing import Any

from torch_apda.optim.adaptive import AdaptiveOptimizer, AdaptiveProgress
from torch_apda.optim.base import Params, parts
from torch_apda.optim.momentum import NEEDS, drop_momentum, proximal_points
from torch_apda.problem.block import Block, ProxRequest, largest_rate
from torch_apda.problem.problem import Problem
from torch_apda.stepsize import Secant
from torch_apda.sweeps import ProxSums

_DECAY, _OPENING_DECAY = 0.9, 1 / 3
# Momentum turns unstable at a curvature of 4 L / 3, so an L_k just above L means about that much.
_HEADROOM, _CAUTIOUS_HEADROOM = 4 / 3, 2.5
_OVERSHOOT, _CAUTIOUS_OVERSHOOT = 3.0, 0.5  # the largest L_k / L at which a step stands
_TOLERANCE, _CAUTIOUS_TOLERANCE = 0.5, 0.1
_MOST_SWEEPS, _LEAST_SWEEPS = 200, 16
_ENVELOPE = 1e5  # generous: on an ill-conditioned problem the residual stays level for long


@dataclass
class _Progress(AdaptiveProgress):
    bound: float = 0.0  # L, the reciprocal of the step
    first_bound: float = 0.0
    opening: bool = True  # whether L still comes from caution, not from curvature
    accurate: bool = True  # whether the last prox was
    run: int = 0  # steps since the momentum was dropped
    repeats: int = 0  # sweeps allowed so far on a prox that does not change
    longest_way: float = 0.0  # a bound on the last step's length
    calm: int = 0  # steps since the last overshoot
    pull: float = 0.0  # a bound on |A^T y|
    went_back: bool = False
    cautious: bool = False
    first_residual: float = 0.0
    bold_steps: int = 0


class AcceleratedAPDA(AdaptiveOptimizer):
    """APDA with momentum and several dual sweeps a gradient; it needs far fewer gradients.

    The arguments are those of `APDA`.
    """

    _algorithm = "AcceleratedAPDA"
    _shared_options = ("stochastic",)
    _progress: _Progress

    def __init__(
        self,
        params: Params,
        operator: Any = None,
        regularizer: Any = None,
        *,
        penalties: Any = (),
        constraint: Any = None,
        operator_norm: float | None = None,
        lr: float = 1.0,
        stochastic: bool = False,
        fused: bool | None = None,
    ) -> None:
        defaults = parts(operator, regularizer, penalties, constraint, operator_norm, lr)
        defaults["stochastic"] = stochastic
        super().__init__(params, defaults, _Progress(), NEEDS._replace(fused=fused))

    def _iterate(self, problem: Problem, blocks: list[Block], secant: Secant) -> None:
        progress = self._progress
        last_bound, progress.went_back = progress.bound, False
        if progress.age == 1:
            self._open(problem, blocks, secant)
        elif self._damps_noise():
            progress.bound = progress.smoothness or last_bound
        elif self._overshot(problem, secant):
            self._go_back(blocks)
            return
        else:
            progress.bound = self._next_bound(secant)
        progress.tau = 1 / progress.bound
        progress.sigma = progress.bound / problem.norm**2 if problem.norm else 0.0

        request = self._request(blocks, secant, last_bound)
        sums, progress.accurate = proximal_points(problem, blocks, request)
        stay = progress.cautious and not progress.accurate
        progress.pull = problem.norm * math.sqrt(sums.dual_size)
        self._guard(sums)
        momentum = self._momentum(sums, request)
        for block in blocks:
            if stay:
                block.move_to(block.values())
            else:
                block.extrapolate(momentum)
        way = math.sqrt(sums.moved)
        progress.longest_way = way + momentum * (way + math.sqrt(sums.lead))

    def _open(self, problem: Problem, blocks: list[Block], secant: Secant) -> None:
        """Begin with a step that goes no further than `x` is large: `L_1` is only local."""
        progress = self._progress
        if self._is_resolved(problem, secant):
            progress.bound = max(progress.smoothness, progress.force / progress.reach)
        else:
            progress.bound = self._curvature_stand_in(problem, blocks)
        progress.first_bound = progress.bound
        progress.opening = progress.accurate = True
        progress.cautious = False
        progress.run = progress.calm = progress.bold_steps = progress.repeats = 0
        progress.first_residual = 0.0
        drop_momentum(blocks)

    def _overshot(self, problem: Problem, secant: Secant) -> bool:
        progress = self._progress
        limit = _CAUTIOUS_OVERSHOOT if progress.cautious else _OVERSHOOT
        if progress.smoothness <= limit * progress.bound or self._still:
            return False
        # A longer move than ours was the user's, and is not ours to undo.
        slack = 4 * problem.storage_roundoff * math.sqrt(secant.size)
        return math.sqrt(secant.moved) <= 1.001 * progress.longest_way + slack

    def _go_back(self, blocks: list[Block]) -> None:
        """Return to the last point with a shorter step. Its gradient is taken afresh."""
        progress = self._progress
        progress.bound = min(max(progress.smoothness, 2 * progress.bound), 10 * progress.bound)
        progress.went_back = True
        progress.smoothness = progress.bound / 4  # what was seen out there does not hold here
        progress.opening, progress.run, progress.calm, progress.longest_way = False, 0, 0, 0.0
        drop_momentum(blocks)
        for block in blocks:
            for variable in block.variables:
                variable.value.copy_(variable.previous)

    def _knows_residuals(self) -> bool:
        return super()._knows_residuals() and not self._progress.went_back

    def _next_bound(self, secant: Secant) -> float:
        """Raise `L` to the curvature seen, or else try a lower one, ever more gently."""
        progress = self._progress
        bound, smoothness = progress.bound, progress.smoothness
        progress.calm += 1
        progress.opening &= progress.accurate and smoothness < bound * _OPENING_DECAY
        flat = smoothness < bound / 10
        if self._still and not (flat and secant.moved):
            return bound  # rounding inflates L_k
        if smoothness > 1.01 * bound:
            return min(_HEADROOM * smoothness, 10 * bound)
        if progress.accurate:
            decay = _OPENING_DECAY if progress.opening else max(_DECAY, 1 - 1 / progress.calm)
            least = max(math.sqrt(secant.slope), progress.pull) / progress.farthest()
            bound = max(bound * decay, min(least, bound))
        elif flat:  # the prox limits the step, not the curvature
            bound = max(bound, min(2 * bound, progress.first_bound))
        return max(bound, smoothness * (_CAUTIOUS_HEADROOM if progress.cautious else 1))

    def _request(self, blocks: list[Block], secant: Secant, last_bound: float) -> ProxRequest:
        """In denoising every step poses the same prox, whose sweeps then carry on unbroken."""
        progress = self._progress
        step = progress.tau * largest_rate(blocks)
        shift = secant.moved - 2 * step * secant.curved + step * step * secant.changed
        same = shift <= 0.01 * secant.moved and abs(progress.bound - last_bound) <= last_bound / 100
        same = same and progress.age > 1 and progress.longest_way > 0 and not self._damps_noise()
        most = (
            min(max(progress.repeats // 2, _LEAST_SWEEPS), _MOST_SWEEPS) if same else _MOST_SWEEPS
        )
        progress.repeats = progress.repeats + most if same else 0
        tolerance = _CAUTIOUS_TOLERANCE if progress.cautious else _TOLERANCE
        return ProxRequest(progress.tau, tolerance, most, same)

    def _momentum(self, sums: ProxSums, request: ProxRequest) -> float:
        """Nesterov's momentum, dropped whenever it could do harm."""
        progress = self._progress
        uphill = sums.moved + sums.along < 0
        rough = sums.gap > 10 * progress.bound * sums.moved  # momentum would magnify the error
        drop = uphill or rough or request.resume or progress.cautious or self._damps_noise()
        progress.run = 0 if drop else progress.run + 1
        return max(progress.run - 1, 0) / (progress.run + 2)

    def _guard(self, sums: ProxSums) -> None:
        """Take bold steps only while the residual stays under an envelope that tends to zero."""
        progress = self._progress
        residual = progress.bound * sums.moved / 2 + max(sums.gap, 0.0)
        if progress.opening or not progress.first_residual:
            progress.first_residual = max(progress.first_residual, residual)
        envelope = _ENVELOPE * progress.first_residual / (progress.bold_steps + 1)
        progress.cautious = residual > envelope and not self._damps_noise()
        progress.bold_steps += not progress.cautious
