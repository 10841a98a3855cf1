"""`beta`, the ratio of APDA's dual and primal steps: the bookkeeping behind `balanced_beta`.

Automatic `beta` needs the distance that `x` and `y` have travelled since its last update. Copies
would nearly double the state, so short random projections stand in for them. Such a *sketch* is
linear and keeps lengths on average. The distance between two sketches therefore estimates the
distance between the tensors, and the sketches of a tensor's shards add up to its own.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_apda._methods import rules
from torch_apda._problem import Options, Problem, Progress, Step
from torch_apda._utils import as_real, as_step
from torch_apda._variables import Dual, Layout, Quantities, Variable

SIZE, _CHUNK = 1024, 4096
_WARM_UP = 12  # steps, in which x grows from any start

Weighted = Sequence[tuple[Variable | Dual, float]]


def sketch(tensor: Tensor, layout: Layout) -> Tensor:
    """This rank's part of the sketch. Each axis is shortened in turn, the long ones first."""
    x = as_real(tensor)
    shape = layout.shape + x.shape[tensor.ndim :]
    width = int(SIZE ** (1 / max(x.ndim - shape.count(1), 2)))
    for axis in sorted(range(x.ndim), key=lambda axis: (shape[axis] > width, axis), reverse=True):
        start = layout.extent()[0] if axis == layout.axis else 0
        table = _projection(axis, min(shape[axis], _CHUNK), width, x.dtype, x.device)
        x = reduce(torch.add, _projected_chunks(x.movedim(axis, -1), table, start))
        x = x.movedim(-1, axis)
    return F.pad(x.flatten(), (0, SIZE - x.numel()))


def _projected_chunks(x: Tensor, table: Tensor, start: int) -> Iterator[Tensor]:
    """The chunks of a long axis share one table, and each gives its columns other signs."""
    first_chunk, offset = divmod(start, _CHUNK)
    ends = list(range(_CHUNK - offset, x.shape[-1], _CHUNK))
    for chunk, piece in enumerate(x.tensor_split(ends, dim=-1), first_chunk):
        product = (piece[None] @ table[offset : offset + piece.shape[-1]])[0]
        yield product * table[chunk % _CHUNK].sign() if chunk else product
        offset = 0


@functools.lru_cache
def _projection(
    seed: int, size: int, width: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Orthogonal columns, so that an axis which is short already loses nothing."""
    columns = np.linalg.qr(np.random.RandomState(seed).randn(size, width))[0]
    return torch.tensor(columns * math.sqrt(max(size / width, 1)), dtype=dtype, device=device)


@dataclass
class Balance:
    beta: float = 0.0
    is_measured: bool = False  # whether it began from L_k, not from a stand-in
    updates: int = 0
    next_update: int = 0
    log_smoothness: float = 0.0  # summed since the last update
    log_count: int = 0
    last_size: float = 0.0  # the peak |x| when it had last doubled
    last_smoothness: float = 0.0  # L_k then
    anchor: list[float] = field(default_factory=lambda: [0.0] * 2 * SIZE, repr=False)

    def partial_sums(self, problem: Problem, progress: Progress, options: Options) -> Quantities:
        """When an update is due, the sketches of `x` and `y`."""
        is_first = progress.age == 1 or (progress.age > 1 and not self.updates)  # as after a load
        is_due = is_first or progress.age == self.next_update != 0
        if not (is_due and options["beta"] == "auto" and problem.norm):
            return []
        primal: Weighted = [(x, 1.0) for x in problem.variables]
        dual: Weighted = [
            (y, term.scale**-0.5)
            for b in problem.blocks
            for term in b.dual_terms
            for y in term.duals
        ]
        return [[torch.cat([reduce(torch.add, _sketches(problem, x)) for x in (primal, dual)])]]

    def choose(self, step: Step) -> float:
        progress, norm, fixed = step.progress, step.problem.norm, step.options["beta"]
        if fixed != "auto" or not norm:
            self.beta = 1.0 if fixed == "auto" else fixed
            return self.beta
        self.is_measured &= progress.age > 1
        is_outgrown = not self.is_measured and progress.peak_x_norm > 2 * progress.trust_radius
        if not step.is_resolved():
            if progress.age == 1:
                self.beta = (step.curvature_stand_in() / norm) ** 2
            elif progress.first_direction_norm and is_outgrown:
                self.beta /= 4
                progress.trust_radius *= 2
        elif progress.smoothness:
            if not self.is_measured:
                self.beta, self.is_measured = (progress.smoothness / norm) ** 2, True
            self.log_smoothness += math.log(progress.smoothness)
            self.log_count += 1
            self._follow_growth(progress)
        if step.sums:
            self._rebalance(step, list(step.sums[0]))
        self.beta = rules.bounded_beta(self.beta, torch.finfo(step.problem.narrowest).max)
        return self.beta

    def _follow_growth(self, progress: Progress) -> None:
        """Near a pole, as of a logarithm, `L_k` falls as `x` grows: too fast for the updates."""
        if progress.age > _WARM_UP and progress.peak_x_norm < 2 * self.last_size:
            return
        if progress.age > _WARM_UP and progress.smoothness < self.last_smoothness / 2:
            self.beta *= max(progress.smoothness / self.last_smoothness, 0.1) ** 2
        self.last_size, self.last_smoothness = progress.peak_x_norm, progress.smoothness

    def _rebalance(self, step: Step, position: list[float]) -> None:
        """Update `beta` from the distances between the last sketches and these."""
        problem, progress, secant = step.problem, step.progress, step.secant
        if progress.age > 1 and self.updates:
            primal_distance = math.dist(position[:SIZE], self.anchor[:SIZE])
            dual_distance = math.dist(position[SIZE:], self.anchor[SIZE:])
            if secant.step_norm_sq < problem.roundoff**2 * secant.x_norm_sq:
                primal_distance = math.inf  # rounding swallows the steps of x, so lengthen them
            typical = progress.trusted_smoothness
            if self.log_count:
                typical = math.exp(self.log_smoothness / self.log_count)
            dual_norm = math.hypot(*position[SIZE:])
            least = max(typical / problem.norm, dual_norm / progress.longest_step())
            self.beta = rules.balanced_beta(self.beta, primal_distance, dual_distance, least)
        self.anchor = position
        self.log_smoothness, self.log_count = 0.0, 0
        self.updates = self.updates + 1 if progress.age > 1 else 1
        self.next_update = rules.next_beta_update(progress.age, self.updates)


def _sketches(problem: Problem, weighted: Weighted) -> Iterator[Tensor]:
    for shift, (x, weight) in enumerate(weighted):
        found, share = sketch(as_step(x.value, x.metric), x.layout), weight * x.layout.fraction
        found = found.roll(shift) if shift else found  # or tensors that move alike would add up
        yield found if share == 1 else found * share
