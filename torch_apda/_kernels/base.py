"""The records that go to a back end, and the sums that come back."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torch_apda._variables import Variable


class ProxSums(NamedTuple):
    """Sums at the proximal point `x`, reached from the parameters `z` with the duals `y`."""

    gap: float  # the prox's duality gap
    step_norm_sq: float  # |x - z|^2
    step_dot_extrapolation: float  # <x - z, e>, where z - e is the last proximal point
    extrapolation_norm_sq: float  # |e|^2
    x_norm_sq: float  # |x|^2
    dual_norm_sq: float  # |y|^2, each dual weighted by its operator's relative norm


def dual_momentum(age: int) -> float:
    """FISTA's momentum after `age` sweeps. It starts high, since the duals start warm."""
    return (age + 6) / (age + 9)


class Averaging(NamedTuple):
    """How one tensor takes a step in Adam's metric. `r` is its imbalance, `grad f + A^T y`.

    Each running mean moves towards its newest value by its weight. An entry's step size is
    `length / sqrt(mean_square + floor)`, and it goes along
    `lerp(mean_gradient, grad f, recency)`.
    """

    length: float
    floor: float
    gradient_weight: float
    square_weight: float  # for r^2
    anchor_weight: float
    recency: float


def longest_step(members: Iterable[Averaging]) -> float:
    """A bound on every entry's step size. One dual step then serves a whole image."""
    return max(member.length / math.sqrt(member.floor) for member in members)


class MomentSums(NamedTuple):
    """Over one tensor, with `root = sqrt(mean_square + floor)` as the step is about to have it."""

    evidence: float  # <r, anchor - x>: positive if going on from the anchor still descends
    descent_rate: float  # sum(r^2 / root), over the entries that no prox holds still
    lag_norm_sq: float  # sum(root * (anchor - x)^2)
    direction_norm_sq: float  # |r|^2
    x_norm_sq: float  # |x|^2
    step_norm_sq: float  # |x - previous|^2


Averagings = dict[Variable, Sequence[Averaging]]  # for each member of each parameter that moves
