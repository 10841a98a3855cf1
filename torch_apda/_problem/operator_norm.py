"""An operator's norm: by the Lanczos method at first, and by the power method as it changes.

Version counters miss fused optimizers, `.data` and whatever a function captures. So the operator
is applied to a fixed vector at each step, and judged by what comes out.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_apda._utils import as_real, inner
from torch_apda._variables import Vector

_SHORTFALL = 0.04  # the fraction of the largest eigenvalue that Lanczos may miss
_FAILURE_PROBABILITY = 1e-6

Map = Callable[[Vector], Vector]

_UNCHANGED = 1e-4  # relative; kernels that add in any order differ by less
JUMP = 1.2  # in the norm over one step, beyond which following it is not to be trusted
_MARGIN = 1.1  # since the power method comes from below
_SETTLING_STEPS, _WARM_UP = 20, 20


def dot(first: Vector, second: Vector) -> float:
    return sum(float(inner(a, b)) for a, b in zip(first, second, strict=True))


def length(vector: Vector) -> float:
    return math.sqrt(dot(vector, vector))


def eigenvalue_from_below(matrix: Map, start: Vector, steps: int) -> float:
    """A lower bound on the largest eigenvalue of a symmetric map, from `steps` products."""
    size = length(start)
    vector, previous = [part / size for part in start], [part * 0 for part in start]
    diagonal, beside = [], [0.0]
    for _ in range(steps):
        product = matrix(vector)
        diagonal.append(dot(product, vector))
        rest = [
            part - diagonal[-1] * current - beside[-1] * earlier
            for part, current, earlier in zip(product, vector, previous, strict=True)
        ]
        beside.append(length(rest))
        if not beside[-1] > 1e-7 * max(diagonal):  # the Krylov space is exhausted
            break
        vector, previous = [part / beside[-1] for part in rest], vector
    tridiagonal = np.diag(diagonal) + np.diag(beside[1:-1], -1)
    return max(float(np.linalg.eigvalsh(tridiagonal)[-1]), 0.0)


def eigenvalue_from_above(matrix: Map, start: Vector) -> float:
    """An upper bound on the largest eigenvalue of a positive semidefinite map.

    From a random start in `n` dimensions, `k` steps fall short by more than a fraction `e` with
    probability at most `1.648 sqrt(n) exp(-sqrt(e) (2k - 1))`, whatever the spectrum (Kuczynski
    and Wozniakowski, 1992).
    """
    dimension = sum(part.numel() * (1 + part.is_complex()) for part in start)
    exponent = math.log(1.648 * math.sqrt(dimension) / _FAILURE_PROBABILITY)
    steps = math.ceil((exponent / math.sqrt(_SHORTFALL) + 1) / 2)
    return eigenvalue_from_below(matrix, start, steps) / (1 - _SHORTFALL)


class Watch:
    """After a change it takes one power iteration a step, until the operator has settled."""

    def __init__(self, forward: Map, adjoint: Map, vector: Vector) -> None:
        self._forward, self._adjoint, self._vector = forward, adjoint, vector
        self._leading: Vector | None = None  # the top singular vector, while following
        self._image: Vector = ()
        self._estimate, self._quiet_steps = 0.0, 0
        self._reference = self.reading().tolist()

    def reading(self) -> Tensor:
        """The image's squared length, and a checksum that is sensitive to where its entries lie."""
        vector = self._vector if self._leading is None else self._leading
        self._image = self._forward(vector)
        source, sums = as_real(self._vector[0]).flatten(), []
        for part in self._image:
            flat = as_real(part).flatten()
            count = min(len(flat), len(source))
            sums.append(torch.stack([flat @ flat, flat[-count:] @ source[:count].to(flat.dtype)]))
        if self._leading is None:
            self._image = ()
        return torch.stack(sums).sum(0)

    def has_changed(self, reading: Sequence[float]) -> bool:
        (square, checksum), (old_square, old_checksum) = reading, self._reference
        same_length = abs(square - old_square) <= _UNCHANGED * old_square / 10
        same_places = abs(checksum - old_checksum) <= _UNCHANGED * math.sqrt(old_square)
        return self._leading is not None or not (same_length and same_places)

    def followed_norm(self, bound: float) -> float | None:
        """A new bound from one more iteration, or `None` if it must be estimated afresh."""
        if self._leading is None:
            return None
        last = self._estimate
        self._iterate(self._image)
        estimate = self._estimate
        if not last / JUMP <= estimate <= last * JUMP or 2 * _MARGIN * estimate < bound:
            return None
        self._quiet_steps = self._quiet_steps + 1 if abs(estimate - last) <= 1e-3 * last else 0
        if self._quiet_steps >= _SETTLING_STEPS:
            self.rest()
        return max(bound, _MARGIN * estimate) if abs(estimate - last) > 1e-3 * last else bound

    def rest(self) -> None:
        """Take the operator as it is now for the reference."""
        self._leading = None
        self._reference = self.reading().tolist()

    def start_following(self) -> None:
        self._leading, self._quiet_steps = self._vector, 0
        for _ in range(_WARM_UP):
            self._iterate(self._forward(self._leading))

    def _iterate(self, image: Vector) -> None:
        adjoint = self._adjoint(image)
        size = length(adjoint)
        self._estimate = size / length(image) if size else 0.0
        self._leading = [part / size for part in adjoint] if size else self._vector
