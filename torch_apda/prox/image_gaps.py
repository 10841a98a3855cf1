"""The duality gap of denoising, for each image of a batch.

The kernels sum the gap over the batch, where a bright image hides a faint one's.
"""

import torch
from torch import Tensor

from torch_apda.functions import L1, L21, Huber
from torch_apda.model import Primal
from torch_apda.problem import Problem, batch_axes
from torch_apda.utils import squared_modulus, sum_dtype


def gap_axes(problem: Problem) -> tuple[int, ...]:
    """The batch's axes, if the penalty's gap can be told apart along them."""
    kinds = {type(dual.regularizer._without_factor()[0]) for dual in problem.duals}
    axes = batch_axes(problem, problem.variables[0], problem.terms)
    return axes if kinds <= {L1, L21, Huber} else ()


def worst_relative_gap(problem: Problem, points: Primal, travels: Primal) -> float:
    """The largest gap, over the lesser of that image's objective and its `|x - data|^2`.

    For a field, its last move, in `travels`, stands in for the distance left to go.
    """
    (block,), (image, *fields), axes = problem.blocks, problem.variables, gap_axes(problem)

    def by_image(x: Tensor) -> Tensor:
        others = [axis for axis in range(-x.ndim, 0) if axis not in axes]
        return x.sum(others, dtype=sum_dtype(x.device))

    step = points[image] - image.value
    directions = block.updates.plus_adjoints({image: step}, block.ys())
    moved, gap = by_image(squared_modulus(step)), by_image(squared_modulus(directions[image])) / 2
    for field in fields:
        pull, travel = directions[field], travels[field]
        gap += by_image(squared_modulus(pull)).sqrt() * by_image(squared_modulus(travel)).sqrt()
    objective = moved / 2
    for term in problem.terms:
        for dual, differences in zip(term.duals, term.forward(points), strict=True):
            lengths, factor = dual.regularizer._without_factor()
            assert isinstance(lengths, L1 | L21)
            penalty = factor * by_image(lengths._group_values(differences))
            objective += penalty
            gap += penalty - by_image((dual.value.conj() * differences).real)
            if (conjugate := lengths._conjugate_values(dual.value / factor)) is not None:
                gap += factor * by_image(conjugate)
    scale = torch.minimum(moved, objective)
    return float(torch.where(gap > 0, torch.where(scale > 0, gap / scale, 1.0), 0.0).max())
