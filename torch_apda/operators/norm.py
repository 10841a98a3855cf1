"""Operator norms by the Lanczos method."""

import math
from collections.abc import Callable

import numpy as np

from torch_apda.model import Vector
from torch_apda.utils import inner

_SHORTFALL = 0.04  # the fraction of the largest eigenvalue that Lanczos may miss
_FAILURE_PROBABILITY = 1e-6


def dot(first: Vector, second: Vector) -> float:
    return sum(float(inner(a, b)) for a, b in zip(first, second, strict=True))


def length(vector: Vector) -> float:
    return math.sqrt(dot(vector, vector))


def eigenvalue_from_below(matrix: Callable[[Vector], Vector], start: Vector, steps: int) -> float:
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


def eigenvalue_from_above(matrix: Callable[[Vector], Vector], start: Vector) -> float:
    """An upper bound on the largest eigenvalue of a positive semidefinite map.

    From a random start in `n` dimensions, `k` steps fall short by more than a fraction `e` with
    probability at most `1.648 sqrt(n) exp(-sqrt(e) (2k - 1))`, whatever the spectrum (Kuczynski
    and Wozniakowski, 1992).
    """
    dimension = sum(part.numel() * (1 + part.is_complex()) for part in start)
    exponent = math.log(1.648 * math.sqrt(dimension) / _FAILURE_PROBABILITY)
    steps = math.ceil((exponent / math.sqrt(_SHORTFALL) + 1) / 2)
    return eigenvalue_from_below(matrix, start, steps) / (1 - _SHORTFALL)
