"""Denoising with TV, `Hessian` or TGV, by ADMM.

A sweep carries information one pixel. Here each iteration solves a linear system over the whole
image, in a basis that makes it diagonal. Where the basis and the gradient differ at the border, the
system is an upper bound, which keeps the iteration convergent (Chambolle and Pock, 2011).
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torch_apda._kernels.base import ProxSums
from torch_apda._problem import Problem
from torch_apda._prox.bases import Fourier, bases_for
from torch_apda._prox.solver import gap_rounding, rebalanced
from torch_apda._utils import squared_modulus
from torch_apda._variables import Primal, Space, Term
from torch_apda._variables.shards import Quantities, Totals
from torch_apda.functions import L1, L21, Huber
from torch_apda.operators.differences import lattice_for
from torch_apda.operators.gradient import GradientMinusField, SecondDifferences, differences_of

_RELAXATION = 1.8


def can_split(problem: Problem) -> bool:
    """Whether the problem is one whole tensor with one TV or `Hessian`."""
    term, (dual, *others) = problem.terms[0], problem.duals
    is_lengths = type(dual.regularizer._without_factor()[0]) in (L1, L21, Huber) and not others
    is_whole = term.variables[0].layout.mesh is None
    return is_lengths and is_whole and bool(term.operator.stencil and term.operator.stencil.axes)


class Splitting:
    """Minimises `|x - value|^2 / 2` plus the penalty, over the image and any field.

    The dual function is finite only where a field's part of `A^T y` is zero, which iterates never
    quite reach. So the gap counts that part times the distance that the field has left to go, for
    which its last move stands in: with TGV it is an estimate.
    """

    def __init__(self, problem: Problem, points: Primal, sigmas: list[float] | None = None) -> None:
        """`sigmas` holds ADMM's penalty parameter for each term."""
        self._problem, self.points = problem, points
        (self._block,), (self._image, *self._fields) = problem.blocks, problem.variables
        self.sigmas = sigmas or [*map(self._natural_sigma, problem.terms)]
        differences: Any = differences_of(problem.terms[0].operator.module)
        lattice = lattice_for(differences, self._image.space.shape)
        axes, scales, wraps = zip(
            *(lattice.axes if self._fields else sorted(lattice.axes)), strict=True
        )
        bases = bases_for(Space.of(self._image.value), axes, scales)
        self._bases = bases[:1] if self._fields or any(wraps) else bases

    def _natural_sigma(self, term: Term) -> float:
        """The duals' size over the differences'."""
        updates = self._block.updates
        sums = [updates.gap(term, self.points)], updates.penalty(term, self.points)
        (_, size), (penalty,) = self._problem.totals(*sums)
        return size / penalty if size and penalty else 1.0

    def advance(self, count: int) -> Quantities:
        block, points, term = self._block, self.points, self._problem.terms[0]
        # Fourier's basis is cheaper, but holds opposite borders together as far as a solve reaches.
        shortest_side = min(self._image.space.shape[axis] for axis in self._bases[0].axes)
        if math.sqrt(self.sigmas[0]) * term.norm > shortest_side / 3:
            del self._bases[:-1]
        basis, operator = self._bases[0], term.operator.module
        if isinstance(operator, GradientMinusField):
            solve = _field_solver(basis, self.sigmas, operator.field_scale)
        else:
            solve = _image_solver(
                basis, self.sigmas[0], 1 + isinstance(operator, SecondDifferences)
            )
        earlier = {x: points[x].clone() for x in self._fields}
        for left in reversed(range(count)):
            relaxation = _RELAXATION if left else 1.0  # so that a batch leaves feasible duals
            steps = solve(*self._directions(self._reflected_duals(relaxation)))
            for point, step in zip(points.values(), steps, strict=True):
                point.sub_(step, alpha=relaxation / basis.pixels)
        self.travels = {x: last.sub_(points[x]) for x, last in earlier.items()}
        x = points[self._image]
        vectors = x - self._image.value, x, *self._directions(block.ys()), *self.travels.values()
        return [
            *([block.updates.gap(term, points)] for term in block.terms),
            *([block.backend.squared_norm(vector)] for vector in vectors),
        ]

    def _reflected_duals(self, relaxation: float) -> list[Tensor]:
        """Step each dual from `y` to `y'` and beyond, and return `2 y' - y`."""
        found = []
        for term, y, sigma in zip(self._block.terms, self._block.ys(), self.sigmas, strict=True):
            (new,) = self._block.updates.ascend(term, [y], self.points, sigma / term.scale)
            found.append(torch.lerp(y, new, 2.0, out=new))
            y.lerp_(new, relaxation / 2)
        return found

    def _directions(self, ys: list[Tensor]) -> list[Tensor]:
        """`x - value + A^T y`, and any field's part."""
        image, found = self._image, self._block.updates.plus_adjoints({}, ys)
        torch.sub(self.points[image], image.value, out=image.previous)  # an idle buffer
        found[image].add_(image.previous)
        return [*found.values()]

    def read(self, totals: Totals) -> ProxSums:
        terms = self._block.terms
        gaps, squares = totals[: len(terms)], totals[len(terms) :]
        moved, size, residual, *pull_and_travel = (square for (square,) in squares)
        fenchel, dual_size = map(sum, zip(*gaps, strict=True))
        rest = residual / 2 + (math.prod(map(math.sqrt, pull_and_travel)) if self._fields else 0.0)
        sums = ProxSums(fenchel + rest, moved, 0.0, 0.0, size, dual_size)
        noise = 0.0 if self._fields else gap_rounding(sums, self._block.roundoff, terms[0].norm)
        self.sigmas = [
            rebalanced(sigma, gap - noise, rest / len(terms), term.norm)
            for sigma, (gap, _), term in zip(self.sigmas, gaps, terms, strict=True)
        ]
        return sums


def _image_solver(basis: Fourier, sigma: float, order: int) -> Callable[..., list[Tensor]]:
    """For `I + sigma A^T A`, which that power of the Laplacian bounds."""
    inverse = basis.as_rows(basis.laplacian()).pow_(order).mul_(sigma).add_(1).reciprocal_()
    return lambda direction: [basis.backward(basis.forward(direction).mul_(inverse))]


def _field_solver(basis: Fourier, sigmas: list[float], scale: float) -> Callable[..., list[Tensor]]:
    """The same for TGV, by the Schur complement of the field at each frequency."""
    (first, second), differences = sigmas, basis.differences()
    laplacian = reduce(torch.add, map(squared_modulus, differences))
    bending = second * scale**2 * laplacian  # a bound: the field's curl costs half
    field_block = first * scale**2 + bending
    complement = 1 + first * laplacian * (bending / field_block)
    couplings = [difference * (first * scale / field_block) for difference in differences]
    conjugates = [*map(torch.conj_physical, couplings)]
    inverses = [block.reciprocal().to(couplings[0]) for block in (complement, field_block)]

    def solve(*directions: Tensor) -> list[Tensor]:
        image, field = map(basis.coefficients, directions)
        for component, conjugate in zip(field, conjugates, strict=True):
            image.addcmul_(component, conjugate)
        image.mul_(inverses[0])
        for component, coupling in zip(field.mul_(inverses[1]), couplings, strict=True):
            component.addcmul_(image, coupling)
        return [basis.image(image), basis.image(field)]

    return solve
