"""What a back end provides. `plain.py` defines the results; any other only gets them sooner."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torch_apda.functions import Regularizer
from torch_apda.model import Primal, Stencil, Term, Variable, Vector
from torch_apda.storage import PartialSum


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


class Split(NamedTuple):
    """The dual half of one iteration of ADMM."""

    points: Primal
    sigmas: Sequence[float]  # by term
    relaxation: float  # only at 1 are the duals left feasible


class Frequencies(NamedTuple):
    """The coefficients of images are rows of real numbers. This describes their places."""

    across: Tensor  # the Laplacian's eigenvalue is this, for each row,
    along: Tensor  # plus this, for each place in a row
    weights: Tensor  # for each place in a row: how many coefficients it stands for


class SpectralModel(NamedTuple):
    """`<direction, step> + |step|^2 / 2`, on the coefficients of images."""

    frequencies: Frequencies
    stiffness: float = 0.0  # ADMM's penalty parameter, on the Laplacian
    relaxation: float = 1.0


class SpectralSums(NamedTuple):
    step_norm_sq: float
    residual_norm_sq: float  # |step + direction|^2


class Summand(NamedTuple):
    """`factor * weight * (x - subtrahend)`. The weight has an entry for each real number of `x`."""

    factor: float
    weight: Tensor | None
    x: Tensor
    subtrahend: Tensor | None = None


class MomentUpdates(Protocol):
    """The steps in Adam's metric, on one block or on several at once."""

    def moment_sums(self, averagings: Averagings) -> list[PartialSum]:
        """For each of these variables, its members' `MomentSums` end to end. It changes nothing."""

    def moment_step(self, averagings: Averagings, sigma: float, sweeps: int) -> None:
        """After `moment_sums`: update the running means, and take a proximal step in the metric."""


class JoinableUpdates(MomentUpdates, Protocol):
    """Steps in Adam's metric that several blocks can take in one launch."""

    def multi_tensor_kind(self) -> Hashable:
        """Blocks of one kind are `joined`, and need no copy of a pack's tensors. `None` is none."""
        return None

    def joined(self, others: Sequence[Any]) -> MomentUpdates:
        """For its block and those of `others`, which are all the other updates of its kind."""
        return self


class PrimalDualUpdates(Protocol):
    def primal_dual(self, tau: float, sigma: float, theta: float) -> None:
        """Take one step of the paper's Algorithm 1."""


class SweepUpdates(Protocol):
    """Proximal gradient steps with momentum, in the diagonal metric."""

    def sweep(
        self, tau: float, sigma: float, ages: range, averaged: Primal | None = None
    ) -> PartialSum:
        """Approach `prox(x - tau grad f)` by FISTA on the dual, with a sweep for each of `ages`.

        The momentum carries on from the last call unless the first age is 0. The variables stay
        where they are. The result is `ProxSums`, unless `averaged` gradients stand in for `grad f`.
        """

    def sweep_in_metric(
        self, directions: Primal, metrics: Primal, longest: float, sigma: float, sweeps: int
    ) -> Primal:
        """The points after a step of 1 in these metrics, whose entries are at most `longest`.

        A parameter that has no metric is held.
        """

    def proximal_points(self) -> Primal:
        """What the last `sweep` found."""

    def extrapolate(self, momentum: float, points: Primal | None = None) -> None:
        """Move past the proximal points, by `momentum` times the distance from the last ones.

        They are the last `sweep`'s, unless given.
        """


class SplittingUpdates(Protocol):
    """ADMM, for the prox of TV in a basis of frequencies."""

    def split(self, request: Split) -> Primal:
        """Step the duals. Return `grad f + A^T (2 y_new - y_old)`, good until the next call."""

    def spectral_step(self, model: SpectralModel, step: Tensor, direction: Tensor) -> None:
        """The primal half of ADMM, in place."""

    def spectral_sums(self, model: SpectralModel, step: Tensor, direction: Tensor) -> PartialSum:
        """`SpectralSums`."""

    def gap(self, term: Term, points: Primal) -> PartialSum:
        """A sum of lengths' Fenchel gap at `points`, and its dual's squared length."""


class Updates(PrimalDualUpdates, SweepUpdates, SplittingUpdates, JoinableUpdates, Protocol):
    """The arithmetic on one block: each algorithm's, and what all of them read."""

    missing_kernel: str  # why some of it runs on PyTorch's operations; empty if it is all fused
    calls_pytorch: bool  # whether a step needs autograd and autocast switched off

    def secant(self, wide: bool) -> list[PartialSum]:
        """The sums of `Secant`, in the metric; `wide` sums in double precision."""

    def imbalances(self) -> Primal:
        """`grad f + A^T y` over all terms: zero at a minimiser, if there is no constraint."""

    def ascend(self, term: Term, ys: Vector, values: Primal, sigma: float) -> Vector:
        """`prox(y + sigma A x)`, for the prox of `sigma g*`."""

    def adjoint(self, term: Term, ys: Vector) -> Vector:
        """`A^T y`, for each of the term's variables."""

    def penalty(self, term: Term, values: Primal) -> list[PartialSum]:
        """`g(A x)`, in which sets count as 0."""

    def plus_adjoints(self, start: Primal, ys: Iterable[Tensor]) -> Primal:
        """`start + A^T y`, over the terms that do not shrink."""


class FilterBank(NamedTuple):
    """An orthogonal wavelet transform of the last `ndim` axes."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    levels: int
    ndim: int


class SeparableFilter(NamedTuple):
    """A 2-D filter as a sum of products of a column and a row, and how far it reaches back."""

    columns: Tensor
    rows: Tensor
    up: int
    left: int


class Filters(Protocol):
    """Kernels for operators that hold their own plain code."""

    def wavelet(self, bank: FilterBank, x: Tensor, is_inverse: bool) -> Tensor: ...

    def correlate(self, x: Tensor, weights: SeparableFilter, is_periodic: bool) -> Tensor: ...


class Backend(Protocol):
    filters: Filters | None

    def updates(self, variables: Sequence[Variable], terms: Sequence[Term]) -> Updates: ...

    def squared_norm(self, x: Tensor) -> Tensor:
        """In the device's widest precision, as a tensor of one entry."""

    def loss_term(
        self, x: Tensor, stencil: Stencil, regularizer: Regularizer, plain: Callable[..., Tensor]
    ) -> Tensor:
        """The regularizer of the stencil's output, for autograd. `plain(x)` defines it."""

    def fold(self, x: Tensor, axis: int, is_inverse: bool) -> Tensor:
        """For a cosine transform: the even entries in order, and then the odd ones backwards."""

    def mix(self, coefficients: Tensor, axis: int, factors: Tensor) -> Tensor:
        """Combine each frequency with its opposite, by the two `factors`."""

    def combine(self, *summands: Summand) -> Tensor:
        """The sum of up to three, whose tensors are contiguous, as a new tensor."""

    def products(self, left: Tensor, right: Tensor, weights: Tensor | None = None) -> Tensor:
        """`(left * weights) @ right.T`. The rows of `left` take the rows of `weights` in turn."""
