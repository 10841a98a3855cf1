"""What the optimizers that estimate their own steps share: the probe, and `L_k`."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_apda._numbers import checked_flag
from torch_apda.optim import minibatch
from torch_apda.optim.base import Closure, CompositeOptimizer, Params
from torch_apda.optim.noise import watch_for_noise
from torch_apda.optim.progress import ROUNDING_UNITS, Progress
from torch_apda.problem.assembly import Needs
from torch_apda.problem.block import Block, Primal
from torch_apda.problem.problem import Problem
from torch_apda.problem.readouts import laid_out, lengths, natural_scales
from torch_apda.stepsize import Secant


@dataclass
class AdaptiveProgress(Progress):
    reach: float = 0.0  # how far the first steps may go
    force: float = 0.0  # the length of the first descent direction
    first_change: float = 0.0  # |dg| over the probe
    first_smoothness: float = 0.0
    noise_evidence: int = 0
    warned: bool = False
    mean_square: float = 0.0  # of the gradient's entries, on minibatches

    def farthest(self) -> float:
        return max(super().farthest(), 10 * self.reach)


class AdaptiveOptimizer(CompositeOptimizer):
    """Its first step probes the curvature; a subclass takes the others, in `_iterate`."""

    # Within a step: this batch's gradients at the last point.
    _replayed: dict[Tensor, Tensor] | None = None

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
            problem, progress = self._problem(), self._progress
            self._replayed = minibatch.replay(problem, closure, progress) if progress.age else {}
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
                    progress, problem, blocks, secant, progress.estimate(problem, secant)
                )
                self._iterate(problem, blocks, secant)
                minibatch.rescale_step(blocks, progress.mean_square)
        else:
            progress.smoothness = progress.estimate(problem, secant)
            watch_for_noise(progress, secant, self._still)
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
        size = (
            max(math.sqrt(secant.size), progress.least_size()) or natural_scales(problem, blocks)[0]
        )
        progress.force, progress.reach = length, size or math.sqrt(problem.entries)
        progress.smoothness = progress.sigma = progress.mean_square = 0.0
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
        return secant.changed > (ROUNDING_UNITS * problem.roundoff) ** 2 * secant.slope

    def _curvature_stand_in(self, problem: Problem, blocks: list[Block]) -> float:
        """A force over a distance, to set the scale where `f` is linear or absent."""
        progress = self._progress
        with problem.exact_arithmetic():
            reach, force = natural_scales(problem, blocks)
        unknown = problem.norm * math.sqrt(problem.entries) or 1.0
        return (max(progress.force, force) or unknown) / max(reach, progress.reach)
