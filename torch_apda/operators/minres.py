"""MINRES (Paige and Saunders, 1975), for symmetric systems that may be indefinite or singular."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_apda.utils import inner, squared_norm


def minres(
    matrix: Callable[[Tensor], Tensor], target: Tensor, tol: float, max_steps: int
) -> tuple[Tensor, bool]:
    """Solve `matrix(x) = target`. Also return whether the relative residual reached `tol`."""
    residual = size = math.sqrt(squared_norm(target))
    x, previous, direction, earlier_direction = (torch.zeros_like(target) for _ in range(4))
    vector, beside = target / (size or 1), 0.0
    cosine, sine, upper, far_upper = 1.0, 0.0, 0.0, 0.0
    for _ in range(max_steps):
        if abs(residual) <= tol * size:
            break
        # One Lanczos step, and the Givens rotation that keeps its tridiagonal matrix triangular.
        product = matrix(vector).sub_(previous, alpha=beside)
        diagonal = float(inner(product, vector))
        beside = math.sqrt(squared_norm(product.sub_(vector, alpha=diagonal)))
        near, pivot = cosine * upper + sine * diagonal, cosine * diagonal - sine * upper
        length = math.hypot(pivot, beside)
        if not length > 0:
            break
        new = (vector - near * direction - far_upper * earlier_direction) / length
        direction, earlier_direction = new, direction
        upper, far_upper = cosine * beside, sine * beside
        cosine, sine = pivot / length, beside / length
        x.add_(direction, alpha=cosine * residual)
        residual *= -sine
        vector, previous = product / (beside or 1), vector
    return x, abs(residual) <= tol * size
