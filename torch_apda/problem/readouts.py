"""What can be read off a problem on request. None of it costs anything in a step."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_apda._numbers import squared_norm, sum_dtype
from torch_apda.problem.block import Block, Primal
from torch_apda.problem.problem import Problem
from torch_apda.problem.sharding import Layout

_HUGE_STEP = 1e12  # the prox at this step is, near enough, the nearest minimiser


class Residuals(NamedTuple):
    """How far the two optimality conditions are from holding, each relative to its own terms."""

    primal: float
    dual: float


class Scales(NamedTuple):
    """What the optimizer knows that tells a residual from rounding."""

    smoothness: float
    tau: float
    peak_slope: float
    least_size: float
    farthest: float


def lengths(problem: Problem, *vectors: Sequence[tuple[Tensor, Layout]]) -> list[float]:
    """The Euclidean length of each vector, which is given as tensors with their layouts."""
    device = problem.variables[0].space.device
    zero = torch.zeros((), dtype=sum_dtype(device), device=device)
    squares = [
        sum((squared_norm(x).to(zero) * layout.share for x, layout in vector), zero)
        for vector in vectors
    ]
    return [math.sqrt(square) for square in problem.total([torch.stack(squares)])]


def laid_out(values: Primal) -> list[tuple[Tensor, Layout]]:
    return [(x, variable.layout) for variable, x in values.items()]


def penalty_value(problem: Problem) -> float:
    """The penalties at the current parameters. Sets count as 0; see `residuals` for them."""
    shares: list[Tensor | list[float]] = [[0.0]]
    for block in problem.blocks:
        for variable in block.variables:
            variable.read_value()
            constraint = variable.constraint
            if constraint is None or constraint._is_set():
                continue
            if variable.constraint_gathers:
                value = constraint(variable.layout.gathered(variable.value)) / problem.ranks.count
            else:
                value = constraint(variable.value) * variable.layout.share
            shares.append(torch.as_tensor(value).reshape(1))
        for dual, image in zip(block.duals, block.images(block.values()), strict=True):
            if not dual.regularizer._is_set():
                shares.append(
                    torch.as_tensor(dual.regularizer(image) * dual.layout.share).reshape(1)
                )
    return problem.total(shares)[0]


def natural_scales(problem: Problem, blocks: list[Block]) -> tuple[float, float]:
    """How far the penalties would move `x`, and how hard they pull; 0 where they do not say."""
    reach = force = 0.0
    for block in blocks:
        for term in block.terms:
            for dual, image in zip(term.duals, term.forward(block.values()), strict=True):
                lowest = dual.regularizer.prox(image.clone(), _HUGE_STEP)
                (distance,) = lengths(problem, [(image - lowest, dual.layout)])
                try:
                    drop = float(dual.regularizer(image) - dual.regularizer(lowest))
                except NotImplementedError:
                    drop = 0.0
                (drop,) = problem.total([[drop * dual.layout.share]])
                if 0 < distance < math.inf:
                    reach = max(reach, distance / term.norm)
                    force = max(force, term.norm * drop / distance if 0 < drop < math.inf else 0)
    return reach, force


def residuals(problem: Problem, blocks: list[Block], scales: Scales) -> Residuals:
    """The residuals at the last point whose gradient is known, with the current duals.

    They are computed from the optimality conditions themselves, not from the last step, so a step
    that has shrunk to nothing cannot pass for convergence. What rounding explains counts as zero.
    """
    smoothness, tau, peak_slope, least_size, farthest = scales
    points = {own: own.previous for block in blocks for own in block.variables}
    roundoff = problem.storage_roundoff
    moving = [own for own in points if own.rate]
    gradients = {own: own.previous_gradient for own in moving}
    directions, pulls = dict(gradients), []  # pulls are kept by term, since terms may cancel
    for term in (term for block in blocks for term in block.terms):
        parts = term.operator.adjoint([dual.value for dual in term.duals])
        for own, part in zip(term.variables, parts, strict=True):
            pulls.append((part, own.layout))
            if own.rate:
                directions[own] = directions[own] + part
    duals = [(term, dual) for block in blocks for term in block.terms for dual in term.duals]
    size, slope, pull, *dual_sizes = lengths(
        problem,
        *(laid_out(points), laid_out(gradients), pulls),
        *([(dual.value, dual.layout)] for _, dual in duals),
    )
    size = max(size, least_size)
    forces = [term.norm * length for (term, _), length in zip(duals, dual_sizes, strict=True)]
    # Where the gradient and A^T y both vanish at the optimum, something else must set the scale.
    fallback = max(forces, default=0.0) / 100 or min(smoothness * size / 100, peak_slope)
    force = max(slope, pull, fallback)
    if force and problem.constrained:
        step = (size or 1.0) / force
        for own, direction in directions.items():
            if own.constraint is not None:
                directions[own] = (
                    own.previous - own.prox(own.previous - step * direction, step)
                ) / step
    (imbalance,) = lengths(problem, laid_out(directions))
    primal = _relative(imbalance, 2 * roundoff * smoothness * size, force)

    images = [image for block in blocks for image in block.images(points)]
    worst = 0.0
    # x is rounded at its own size, and at that of the two terms that cancel in its step.
    jitter = 2 * roundoff * size + 4 * problem.roundoff * min(tau * max([slope, *forces]), farthest)
    for (term, dual), image, dual_size in zip(duals, images, dual_sizes, strict=True):
        scale = max(lengths(problem, [(image, dual.layout)])[0], 1e-3 * term.norm * size)
        sigma = (dual_size or force / term.norm or 1.0) / (scale or 1.0)
        ascended = dual.regularizer.prox_conjugate(torch.add(dual.value, image, alpha=sigma), sigma)
        (change,) = lengths(problem, [(ascended - dual.value, dual.layout)])
        worst = max(worst, _relative(change / sigma, term.norm * jitter, scale))
    return Residuals(primal, worst)


def _relative(error: float, noise: float, scale: float) -> float:
    if error <= noise:
        return 0.0
    return (error - noise) / scale if scale and not math.isnan(error) else math.inf
