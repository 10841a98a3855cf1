"""What can be read off a problem on request. None of it costs anything in a step."""

import math
from collections.abc import Sequence

from torch import Tensor

from torch_apda.backends.choice import choose_backend
from torch_apda.model.term import Primal
from torch_apda.problem.block import Block
from torch_apda.problem.problem import Problem
from torch_apda.storage.layout import Layout
from torch_apda.storage.ranks import PartialSum
from torch_apda.utils.numbers import as_tensor

_HUGE_STEP = 1e12  # the prox at this step is, near enough, the nearest minimiser


def squared_length(x: Tensor, layout: Layout, fused: bool | None = None) -> Tensor:
    """This rank's partial sum, as a tensor of one entry."""
    return layout.partial_sum(choose_backend(x, fused=fused).squared_norm(x))


def _length(problem: Problem, parts: Sequence[tuple[Tensor, Layout]]) -> float:
    squares = [squared_length(x, layout, problem.fused) for x, layout in parts]
    return math.sqrt(problem.total([[0.0], *squares])[0])


def metric_length(problem: Problem, directions: Primal) -> float:
    """The length of a gradient, or of the like, in the metric."""
    return _length(
        problem,
        [
            (x if variable.metric is None else x * variable.metric.sqrt(), variable.layout)
            for variable, x in directions.items()
        ],
    )


def penalty_sums(problem: Problem, blocks: list[Block]) -> list[PartialSum]:
    """The penalties at the variables' values. Sets count as 0; the residuals speak for them."""
    sums: list[PartialSum] = [[0.0]]
    for block in blocks:
        for variable in block.variables:
            part = variable.constraint
            if part is not None and not part.regularizer._is_set():
                fraction = 1 / problem.ranks.count if part.gathers else variable.layout.fraction
                value = part.regularizer(part.whole(variable.value))
                sums.append(as_tensor(value * fraction).reshape(1))
        for term in block.terms:
            sums += block.updates.penalty(term, block.values())
    return sums


def natural_scales(problem: Problem, blocks: list[Block]) -> tuple[float, float]:
    """How far the penalties would move `x`, and with what force; 0 where they do not say."""
    radius = force = 0.0
    for block in blocks:
        for term in block.terms:
            for dual, image in zip(term.duals, term.forward(block.values()), strict=True):
                lowest = dual.regularizer.prox(image.clone(), _HUGE_STEP)
                distance = _length(problem, [(image - lowest, dual.layout)])
                try:
                    drop = float(dual.regularizer(image) - dual.regularizer(lowest))
                except NotImplementedError:
                    drop = 0.0
                (drop,) = problem.total([[drop * dual.layout.fraction]])
                if 0 < distance < math.inf:
                    radius = max(radius, distance / term.norm)
                    force = max(force, term.norm * drop / distance if 0 < drop < math.inf else 0)
    return radius, force
