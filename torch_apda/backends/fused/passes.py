"""The passes that a back end's kernels make, as the shared code calls them."""

from collections.abc import Sequence
from typing import Protocol

from torch import Tensor

from torch_apda.backends.base import Averaging
from torch_apda.backends.fused.grid import GridTerm
from torch_apda.model import Primal, Vector
from torch_apda.storage import PartialSum


class TermPasses(Protocol):
    """One term's kernels. `xs` are its inputs, or else its operator's output."""

    term: GridTerm

    def ascend(self, y: Tensor, xs: Vector, sigma: float, metric: Tensor | None) -> Tensor: ...

    def adjoint(self, y: Tensor, like: Vector) -> Vector: ...

    def penalty(self, xs: Vector) -> PartialSum: ...

    def gap_and_size(self, y: Tensor, xs: Vector, metric: Tensor | None) -> PartialSum: ...


class BlockPasses(Protocol):
    """The kernels for a block's stencil terms and its proxes together. See `Updates`."""

    most_moment_sweeps: float

    def primal_dual(self, tau: float, sigma: float, theta: float) -> None: ...

    def sweep(
        self, tau: float, sigma: float, ages: range, averaged: Primal | None
    ) -> PartialSum: ...

    def proximal_points(self) -> Primal: ...

    def extrapolate(self, momentum: float, points: Primal | None) -> None: ...

    def has_moments(self) -> bool: ...

    def moment_sums(self, averagings: Sequence[Averaging]) -> PartialSum: ...

    def moment_step(self, averagings: Sequence[Averaging], sigma: float, sweeps: int) -> None: ...
