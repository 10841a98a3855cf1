"""The curvature `B` of a step's model: the identity, updated by BFGS with any pairs that it has.

Everything here is in a metric's coordinates (see `frame.py`), as a list with a vector for each
variable. `B` is in the compact form of Byrd, Nocedal and Schnabel (1994):

    B = I - U K^-1 U^T,    U = [S, Y],    K = [[S^T S, L], [L^T, -D]]

`D` is the diagonal of `S^T Y`, and `L` has its entries whose step is later than their change.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_apda._kernels.choice import choose_backend
from torch_apda._problem import Problem

Coordinates = Sequence[Tensor]

_RIDGE = 10.0  # units of roundoff


class Pairs(NamedTuple):
    """Steps `s`, and the changes `y` that they made in the gradient."""

    rows: Coordinates  # of shape (pairs, 2, entries): each s and its y
    products: NDArray  # of each row with each, summed over the variables
    gains: Sequence[float]  # by which each y is to be multiplied
    order: Sequence[int]  # the later, the higher


def row_products(
    problem: Problem, left: Tensor, right: Tensor, weights: Tensor | None = None
) -> Tensor:
    """`Backend.products`."""
    return choose_backend(left, fused=problem.fused).products(left, right, weights)


def total_matrix(problem: Problem, parts: Sequence[Tensor]) -> NDArray:
    return np.reshape(problem.total([part.flatten() for part in parts]), parts[0].shape)


class Quadratic:
    def __init__(self, problem: Problem, pairs: Pairs | None = None) -> None:
        self._problem, self._pairs = problem, pairs
        if pairs is not None:
            self._rows = [rows.flatten(0, 1) for rows in pairs.rows]
            self._scales = np.stack([np.ones(len(pairs.gains)), pairs.gains], 1).flatten()
            self._products = products = self._scaled(pairs.products)
            self._ridge = _RIDGE * problem.roundoff
            self._is_later = np.greater.outer(pairs.order, pairs.order)
            self._forward = self._core(products[::2, ::2], products[::2, 1::2], 0.0)
            self._backward = self._core(0.0, 0.0, products[1::2, 1::2])

    def _scaled(self, products: NDArray) -> NDArray:
        return products * np.outer(self._scales, self._scales)

    def _core(self, *blocks: NDArray | float) -> NDArray:
        """`(K - U^T E U)^-1` for a diagonal `E`, from `S^T (I - E) S`, `S^T (I - E) Y`, `Y^T E Y`.

        Those are asked for because `K` and `U^T E U` nearly cancel.
        """
        crossed, middle = self._products[::2, 1::2], np.empty_like(self._products)
        middle[::2, ::2], middle[::2, 1::2] = blocks[0], blocks[1] - crossed * ~self._is_later
        middle[1::2, ::2] = middle[::2, 1::2].T
        middle[1::2, 1::2] = -np.diag(crossed.diagonal()) - blocks[2]
        sizes = np.sqrt(self._products.diagonal())
        units = np.outer(sizes, sizes)
        # As if each step had a little of a direction of its own, which keeps `B` definite.
        ridge = np.diag(np.resize([self._ridge, 0.0], len(middle)))
        return self._scaled(np.linalg.inv(middle / units + ridge) / units)

    def shift(self, shifts: Sequence[Tensor | float]) -> None:
        """Prepare to `solve` with `B` plus these diagonals."""
        self._inverses = [1 / (1 + shift) for shift in shifts]
        if self._pairs is None:
            return
        parts = []
        for rows, shift, inverse in zip(self._rows, shifts, self._inverses, strict=True):
            weights = torch.empty_like(rows[:2])
            weights[0], weights[1] = shift * inverse, inverse
            parts.append(row_products(self._problem, rows, rows, weights))
        found = self._scaled(total_matrix(self._problem, parts))
        core = self._core(found[::2, ::2], found[::2, 1::2], found[1::2, 1::2])
        self._shifted = torch.from_numpy(core).to(parts[0].dtype).to(parts[0].device)

    def solve(self, right: Coordinates) -> Coordinates:
        """By Woodbury's identity, in place."""
        found = [x.mul_(inverse) for x, inverse in zip(right, self._inverses, strict=True)]
        if self._pairs is None:
            return found
        first, *others = (rows @ x for rows, x in zip(self._rows, found, strict=True))
        weights = self._shifted @ sum(others, first).to(self._shifted.dtype)
        for x, rows, inverse in zip(found, self._rows, self._inverses, strict=True):
            x.add_((weights.to(rows.dtype) @ rows).mul_(inverse))
        return found

    def products(self, vectors: Coordinates) -> list[Tensor]:
        """The partial sums that `forms` needs, of the rows of these matrices."""
        parts = [row_products(self._problem, x, x) for x in vectors]
        if self._pairs is not None:
            pairs = zip(parts, self._rows, vectors, strict=True)
            parts = [
                torch.cat([own, row_products(self._problem, rows, x)]) for own, rows, x in pairs
            ]
        return [part.flatten() for part in parts]

    def forms(self, totals: Sequence[float], count: int) -> tuple[NDArray, ...]:
        """`X X^T`, `X B X^T` and `X B^-1 X^T`, for the `count` rows of `X`."""
        plain, projected = np.split(np.reshape(totals, (-1, count)), [count])
        if self._pairs is None:
            return plain, plain, plain
        less, more = (projected.T @ core @ projected for core in (self._forward, self._backward))
        return plain, plain - less, plain + more
