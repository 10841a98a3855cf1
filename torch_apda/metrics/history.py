"""The remembered secant pairs in a metric's coordinates, where BFGS can update it with them."""

import numpy as np
from torch import Tensor

from torch_apda.model import Variable
from torch_apda.problem import Problem
from torch_apda.prox.frame import Frame, Frames, coordinates
from torch_apda.prox.quadratic import Pairs, row_products, total_matrix
from torch_apda.run import SecantMemory, slot

_RECENT = 3  # pairs, which set the metric's scale
_EXPLAINED = 0.02  # |s - y|^2 over |s|^2, for a pair that would change the metric too little to pay


def scale_and_pairs(
    problem: Problem, memory: SecantMemory, frames: Frames
) -> tuple[float, Pairs | None]:
    """The geometric mean of the last `<s, y> / <s, s>`, and the pairs for a metric of that scale.

    There are none if the metric explains them all, as it does for a periodic blur.
    """
    rows = [_transformed(problem, memory, *each) for each in frames.items()]
    products = total_matrix(
        problem, [row_products(problem, x.flatten(0, 1), x.flatten(0, 1)) for x in rows]
    )
    steps, changes = products.diagonal().reshape(-1, 2).T
    crossed = products.diagonal(1)[::2]
    curvatures = (np.abs(crossed) / steps * memory.gains)[memory.oldest_first()[-_RECENT:]]
    scale = float(np.exp(np.log(curvatures).mean()))
    gains = np.divide(memory.gains, scale)
    errors = steps - 2 * gains * crossed + gains**2 * changes
    is_news = any(errors > _EXPLAINED * steps)
    return scale, Pairs(rows, products, gains.tolist(), memory.numbers) if is_news else None


def _transformed(problem: Problem, memory: SecantMemory, x: Variable, frame: Frame) -> Tensor:
    """Each pair is transformed once, and kept until the metric changes."""
    rows, numbers = problem.derived.get((SecantMemory, x), (None, ()))
    for k, number in enumerate(memory.numbers):
        if numbers[k : k + 1] != (number,):
            pair = coordinates(x, frame, slot(k).of(x))
            rows = pair[0].new_empty(memory.size, 2, len(pair[0])) if rows is None else rows
            rows[k, 0], rows[k, 1] = pair
    problem.derived[SecantMemory, x] = rows, memory.numbers
    return rows[: len(memory.numbers)]
