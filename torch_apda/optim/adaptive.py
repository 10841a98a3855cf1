"""What the optimizers that estimate their own steps share: the probe, and `L_k`."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_apda._numbers import checked_flag
from torch_apda.optim import minibatch
from torch_apda.optim.base import Closure, CompositeOptimizer, Params, Progress
from torch_apda.problem.assembly import Needs
from torch_apda.problem.block import Block, Primal
from torch_apda.problem.problem import Problem
from torch_apda.problem.readouts import laid_out, lengths, natural_scales
from torch_apda.stepsize import Secant

_ROUNDING_UNITS = 100  # a difference of fewer units of roundoff says little
_NOISY_STEPS_TO_WARN = 20


@dataclass
class AdaptiveProgress(Progress):
    reach: float = 0.0  # how far the first steps may go
    force: float = 0.0  # the length of the first descent direction
    first_change: float = 0.0  # |dg| over the probe
    first_smoothness: float = 0.0
    peak_slope: float = 0.0  # the largest |g| so far
    noisy_steps: int = 0
    warned: bool = False
    mean_square: float = 0.0  # of the gradient's entries, on minibatches


class AdaptiveOptimizer(CompositeOptimizer):
    """Its first step probes the curvature; a subclass takes the others, in `_iterate`."""

    _replayed: dict[Tensor, Tensor] | None = (
        None  # this batch's gradients at the last point, within a step
    )

    def __init__(
        self, params: Params, defaults: dict[str, Any], progress: AdaptiveProgress, needs: Needs
    ) -> None:
        if checked_flag("stochastic", defaults["stochastic"]):
            needs = needs._replace(primal=(*needs.primal, *minibatch.BUFFERS))
        super().__init__(params, defaults, progress, needs)

    def _damps_noise(self) -> bool:
        """Whether to average minibatch gradients and scale the step entry by entry."""
        return self.param_groups[0]["stochastic"]

    def _evaluate(self, closure: Closure | None) -> Any:
        if self.param_groups[0]["stochastic"]:
            if closure is None:
                raise ValueError(
                    "stochastic=True takes two gradients on each batch, so it needs "
                    "optimizer.step(closure), where the closure zeroes the gradients, computes "
                    "the loss on the batch and calls backward()."
                )
            problem = self._problem()
            self._replayed = minibatch.replay(problem, closure) if self._progress.age else {}
        return super()._evaluate(closure)

    def _shares(self, blocks: list[Block]) -> list[Any]:
        if self._replayed is None:
            return super()._shares(blocks)
        replayed, self._replayed = self._replayed, None
        mean_square = self._progress.mean_square if self._damps_noise() else 0.0
        return minibatch.secants(blocks, replayed, mean_square)

    def _advance(self, problem: Problem, blocks: list[Block], secant: Secant) -> None:
        progress = self._progress
        if progress.age == 0:
            with problem.exact_arithmetic():
                self._probe(problem, blocks, secant)
        elif self._damps_noise():
            with problem.exact_arithmetic():
                minibatch.average(
                    progress, problem, blocks, secant, self._estimate(problem, secant)
                )
                self._iterate(problem, blocks, secant)
                minibatch.rescale_step(blocks, progress.mean_square)
        else:
            progress.smoothness = self._estimate(problem, secant)
            self._watch_for_noise(problem, secant)
            self._iterate(problem, blocks, secant)

    def _iterate(self, problem: Problem, blocks: list[Block], secant: Secant) -> None:
        raise NotImplementedError

    def _probe(self, problem: Problem, blocks: list[Block], secant: Secant) -> None:
        """`x_1 = x_0 - tau_init (grad f + A^T y_0)`: a short step that yields `L_1`."""
        progress, tau = self._progress, self.param_groups[0].get("tau_init")
        directions: Primal = {}
        for block in blocks:
            directions |= block.directions(dual.value for dual in block.duals)
        (length,) = lengths(problem, laid_out(directions))
        size = max(math.sqrt(secant.size), self._least_size()) or natural_scales(problem, blocks)[0]
        progress.force, progress.reach = length, size or math.sqrt(problem.entries)
        progress.smoothness = progress.sigma = progress.mean_square = 0.0
        progress.peak_slope = math.sqrt(secant.slope)
        if not length:  # as when denoising starts at the data: go where the penalties will pull
            tau = None
            for block in blocks:
                if block.terms:
                    ys = [dual.value for dual in block.duals]
                    pairs = zip(block.ascend(ys, block.values(), problem.norm**-2), ys, strict=True)
                    directions |= block.pulled([new - old for (_, new), old in pairs], {})
            (length,) = lengths(problem, laid_out(directions))
        # Long enough to rise above rounding, and short enough to stay local.
        way = math.sqrt(2 * problem.storage_roundoff) * (size or 1)
        progress.tau = tau or (way / length if length else 0.0)
        for own, direction in directions.items():
            own.remember()
            if tau is not None:
                own.value.copy_(own.descend(direction, tau))
            elif own.rate:
                own.value.copy_(own.prox(own.value - direction / (length or 1) * way, 0))

    def _is_resolved(self, problem: Problem, secant: Secant) -> bool:
        """Whether the gradient changed by more than its rounding, so that `L_k` means something."""
        return secant.changed > (_ROUNDING_UNITS * problem.roundoff) ** 2 * secant.slope

    def _is_still(self, problem: Problem, secant: Secant) -> bool:
        """Whether the last step was hardly more than rounding."""
        size = max(secant.size, self._least_size() ** 2)
        return secant.moved <= (_ROUNDING_UNITS * problem.roundoff) ** 2 * size

    def _farthest(self) -> float:
        return max(super()._farthest(), 10 * self._progress.reach)

    def _curvature_stand_in(self, problem: Problem, blocks: list[Block]) -> float:
        """A force over a distance, to set the scale where `f` is linear or absent."""
        progress = self._progress
        with problem.exact_arithmetic():
            reach, force = natural_scales(problem, blocks)
        unknown = problem.norm * math.sqrt(problem.entries) or 1.0
        return (max(progress.force, force) or unknown) / max(reach, progress.reach)

    def _watch_for_noise(self, problem: Problem, secant: Secant) -> None:
        """Warn once if the gradient keeps changing though `x` has all but stopped."""
        progress, change = self._progress, math.sqrt(secant.changed)
        progress.peak_slope = max(progress.peak_slope, math.sqrt(secant.slope))
        if progress.age == 1:
            progress.first_change, progress.first_smoothness = change, progress.smoothness
        first, notable = progress.first_change, 0.01 * progress.peak_slope
        # Rounding noise at an optimum is below one of these, however close the run began.
        loud = change > max(notable, first / 30)
        # Noise is as large over any distance, so L_k follows the step length instead of f.
        as_at_first = first > notable and math.sqrt(secant.slope) / 30 < change < 30 * first
        if progress.smoothness > 30 * progress.first_smoothness or not secant.moved:
            collapsed = as_at_first or self._is_still(problem, secant)
        else:  # momentum can carry x far on a collapsed step; then curvature seems negative
            sank = progress.smoothness < progress.first_smoothness / 30
            collapsed = as_at_first and sank and secant.curved < 0
        progress.noisy_steps = progress.noisy_steps + collapsed if loud else 0
        if progress.noisy_steps >= _NOISY_STEPS_TO_WARN and not progress.warned:
            warnings.warn(
                f"The step size has collapsed (tau = {progress.tau:.1e}): the gradient changes "
                "though the parameters do not, as with minibatches or dropout. Pass "
                "stochastic=True and call optimizer.step(closure).",
                RuntimeWarning,
                stacklevel=2,
            )
            progress.warned = True
