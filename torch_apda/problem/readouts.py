"""What can be read off a problem on request. None of it costs anything in a step."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_apda import native
from torch_apda.model.term import Primal
from torch_apda.problem.block import Block, Share
from torch_apda.problem.problem import Problem
from torch_apda.storage.layout import Layout
from torch_apda.utils.numbers import as_tensor, squared_norm

_HUGE_STEP = 1e12  # the prox at this step is, near enough, the nearest minimiser


def squared_length(x: Tensor, layout: Layout) -> Tensor:
    """This rank's share, as a tensor of one entry."""
    if not (x.is_contiguous() and native.accepts(x)):
        return layout.shared(squared_norm(x)[None])
    values = native.array(x)
    square = native.kernels.dot(native.is_double(x.dtype), values, values, native.threads())
    return torch.tensor([square * layout.share], dtype=torch.float64, device=x.device)


def _length(problem: Problem, parts: Sequence[tuple[Tensor, Layout]]) -> float:
    squares = [
        squared_length(x, layout) if problem.fused else layout.shared(squared_norm(x)[None])
        for x, layout in parts
    ]
    return math.sqrt(problem.total([[0.0], *squares])[0])


def metric_length(problem: Problem, directions: Primal) -> float:
    """The length of a gradient, or of the like, in the metric."""
    return _length(
        problem,
        [
            (x if own.metric is None else x * own.metric.sqrt(), own.layout)
            for own, x in directions.items()
        ],
    )


def penalty_shares(problem: Problem, blocks: list[Block]) -> list[Share]:
    """The penalties at the variables' values. Sets count as 0; the residuals speak for them."""
    shares: list[Share] = [[0.0]]
    for block in blocks:
        for variable in block.variables:
            part = variable.constraint
            if part is not None and not part.regularizer._is_set():
                share = 1 / problem.ranks.count if part.gathers else variable.layout.share
                value = part.regularizer(part.whole(variable.value))
                shares.append(as_tensor(value * share).reshape(1))
        for term in block.terms:
            shares += term.value_shares(block.values())
    return shares


def natural_scales(problem: Problem, blocks: list[Block]) -> tuple[float, float]:
    """How far the penalties would move `x`, and how hard they pull; 0 where they do not say."""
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
                (drop,) = problem.total([[drop * dual.layout.share]])
                if 0 < distance < math.inf:
                    radius = max(radius, distance / term.norm)
                    force = max(force, term.norm * drop / distance if 0 < drop < math.inf else 0)
    return radius, force
