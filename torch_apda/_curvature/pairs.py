"""The last few secant pairs: steps, and the changes that they made in the gradient.

Each pair is kept once, in the metric's coordinates, where BFGS can update the metric with it. When
the metric changes, the pairs are brought into its new coordinates.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_apda._curvature.scaling import EARLIER_METRIC, PAIRS
from torch_apda._problem import Problem, Step
from torch_apda._prox.frame import Frame, Frames, Pair, coordinates, pair_at
from torch_apda._prox.quadratic import Pairs, row_products, total_matrix
from torch_apda._utils import as_real
from torch_apda._variables import Variable

_LEAST_COSINE = 10.0  # between step and change, in roots of the roundoff
_RECENT = 3  # pairs, which set the metric's scale
_EXPLAINED = 0.02  # |s - y|^2 over |s|^2, for a pair that would change the metric too little to pay


def last_pair(step: Step, x: Variable) -> Pair:
    """Over all the variables each part has length 1, which keeps squares in range."""
    move, change = x.value - x.previous, x.gradient - x.previous_gradient
    move_sq, change_sq, *_ = step.secant
    return move.div_(math.sqrt(move_sq) or 1), change.div_(math.sqrt(change_sq) or 1)


@dataclass
class SecantMemory:
    """A new pair takes a free slot, or else replaces the oldest."""

    size: int = 0
    gains: tuple[float, ...] = ()  # by slot: the change's length over the step's
    numbers: tuple[int, ...] = ()  # by slot: the later, the higher
    setting: str = ""  # describes the variables and the metric that the pairs belong to

    def suit(self, problem: Problem, size: int, setting: str) -> None:
        """Forget the pairs, unless they are from that setting."""
        if (size, setting) != (self.size, self.setting):
            self.forget(problem)
            self.size, self.setting = size, setting

    def forget(self, problem: Problem) -> None:
        if self.gains:
            problem.release(PAIRS, EARLIER_METRIC)
        self.gains = self.numbers = ()

    def record(self, step: Step, frames: Frames) -> None:
        """Keep the last pair, if it is clear. Negative curvature counts by its size."""
        problem, secant = step.problem, step.secant
        cosine = secant.curvature() / secant.smoothness() if step.is_resolved() else 0.0
        if abs(cosine) < _LEAST_COSINE * problem.roundoff**0.5:
            return
        gains, numbers = self.gains, self.numbers
        slot = self.oldest_first()[0] if len(numbers) == self.size else len(numbers)
        for x, frame in frames.items():
            move, change = last_pair(step, x)
            if cosine < 0:
                change.sub_(move if x.metric is None else move / x.metric, alpha=2 * cosine)
            move, change = coordinates(x.metric, frame, (move, change))
            if not self.gains:
                problem.keep(x, PAIRS, move.new_zeros(self.size, 2, len(move)))
            torch.stack([move, change], out=x.loose(PAIRS)[slot])
        self.gains = *gains[:slot], secant.smoothness(), *gains[slot + 1 :]
        self.numbers = *numbers[:slot], max(numbers, default=0) + 1, *numbers[slot + 1 :]

    def oldest_first(self) -> list[int]:
        return sorted(range(len(self.numbers)), key=self.numbers.__getitem__)

    def follow_metric(self, problem: Problem, old: Frames, new: Frames) -> None:
        """From the `old` frames, and from the diagonal metric that the pairs were made in."""
        for x, frame in old.items():
            earlier = x.buffers.get(EARLIER_METRIC.key, x.metric)
            if frame is new[x] and earlier is x.metric:
                continue
            for rows in self._rows(x):
                pair = pair_at(earlier, frame, (rows[0], rows[1]))
                torch.stack(coordinates(x.metric, new[x], pair), out=rows)
        if any(EARLIER_METRIC.key in x.buffers for x in old):
            problem.release(EARLIER_METRIC)

    def summed(self, x: Variable, frame: Frame, unit_gain: float) -> Pair:
        """The sum of the pairs, each scaled so that `<s, y> = 1`, with `y` over that gain."""
        rows = self._rows(x)
        total = torch.zeros_like(rows[0])
        for (move, change), gain in zip(rows, self.gains, strict=True):
            factor = balance(move, change) * (unit_gain / gain) ** 0.5
            total[0].addcmul_(move, factor)
            total[1].addcmul_(change, factor, value=gain / unit_gain)
        return pair_at(x.metric, frame, (total[0], total[1]))

    def model(self, problem: Problem, frames: Frames) -> tuple[float, Pairs | None, float]:
        """The metric's scale, the pairs unless it explains them all, and its misfit to them.

        The scale is the geometric mean of the last `<s, y> / <s, s>`, and the misfit is the mean of
        `|s - y|^2 / |s|^2`.
        """
        rows = [self._rows(x) for x in frames]
        flat = [each.flatten(0, 1) for each in rows]
        products = total_matrix(problem, [row_products(problem, x, x) for x in flat])
        steps, changes = products.diagonal().reshape(-1, 2).T
        crossed = products.diagonal(1)[::2]
        curvatures = (np.abs(crossed) / steps * self.gains)[self.oldest_first()[-_RECENT:]]
        scale = float(np.exp(np.log(curvatures).mean()))
        gains = np.divide(self.gains, scale)
        misfits = 1 - (2 * gains * crossed - gains**2 * changes) / steps
        pairs = Pairs(rows, products, gains.tolist(), self.numbers)
        return scale, pairs if max(misfits) > _EXPLAINED else None, float(misfits.mean())

    def _rows(self, x: Variable) -> Tensor:
        return x.loose(PAIRS)[: len(self.gains)]


def balance(step: Tensor, change: Tensor) -> Tensor:
    """The factor on both that makes `<s, y> = 1`, or less if they are nearly at right angles."""
    s, y = as_real(step).flatten(), as_real(change).flatten()
    product = torch.maximum(s @ y, 1e-3 * ((s @ s).sqrt() * (y @ y).sqrt()))
    return product.clamp_min_(torch.finfo(s.dtype).tiny).rsqrt_()
