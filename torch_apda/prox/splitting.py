"""Denoising with TV or `Hessian`, by ADMM.

A sweep carries information one pixel. Here each iteration solves a linear system over the whole
image, in a basis that makes it diagonal. Where the basis and the gradient differ at the border, the
system is an upper bound, which keeps the iteration convergent (Chambolle and Pock, 2011).
"""

import math
from collections.abc import Iterator

from torch_apda.backends import plain_splitting
from torch_apda.backends.base import ProxSums, SpectralModel, SpectralSums, Split
from torch_apda.functions import L1, L21, Huber
from torch_apda.model import Primal, Term
from torch_apda.operators.differences import lattice_for
from torch_apda.operators.gradient import SecondDifferences, differences_of
from torch_apda.operators.lattice import Lattice
from torch_apda.problem import Block, Problem
from torch_apda.prox.bases import Fourier, bases_for
from torch_apda.prox.solver import Quantities, Totals, gap_rounding
from torch_apda.storage import Space

_RELAXATION = 1.8
_STIFFNESS_RANGE = 1e8


def lattice_of(term: Term) -> Lattice | None:
    """The term's differences, if it is a sum of lengths of them on one rank."""
    (dual, *others), operator = term.duals, term.operator
    is_lengths = type(dual.regularizer._without_factor()[0]) in (L1, L21, Huber) and not others
    is_whole = all(x.layout.mesh is None for x in term.variables)
    if not (is_lengths and is_whole and operator.stencil):
        return None
    differences = differences_of(operator.module)
    return None if differences is None else lattice_for(differences, term.variables[0].space.shape)


def order_of(term: Term) -> int:
    """The power of the Laplacian that bounds `A^T A`."""
    return 2 if isinstance(term.operator.module, SecondDifferences) else 1


def can_split(problem: Problem) -> bool:
    """Whether the problem is one tensor with one TV or `Hessian`. It must have no constraint."""
    is_alone = len(problem.variables) == len(problem.terms) == 1
    return is_alone and lattice_of(problem.terms[0]) is not None


def bases_of(block: Block) -> list[Fourier]:
    """Those whose Laplacian bounds the gradient's. The last fits it best."""
    lattice = lattice_of(block.terms[0])
    assert lattice is not None
    axes, scales, wraps = zip(*sorted(lattice.axes), strict=True)
    bases = bases_for(block.backend, Space.of(block.variables[0].value), axes, scales)
    return bases[:1] if any(wraps) else bases


def relaxations(count: int) -> Iterator[float]:
    """The last is 1, so that a batch of iterations leaves feasible duals."""
    return (_RELAXATION if left else 1.0 for left in reversed(range(count)))


def natural_sigma(problem: Problem, term: Term, points: Primal) -> float:
    """The duals' size over the differences'; 0 if there are none of either."""
    updates = problem.blocks[0].updates
    (_, size), penalty = problem.totals([updates.gap(term, points)], updates.penalty(term, points))
    return size / penalty[0] if penalty[0] else 0.0


def rebalanced(stiffness: float, imbalance: float, norm: float = 1.0) -> float:
    """A stiffer splitting closes the Fenchel gap sooner, and the rest of the gap later."""
    stiffness *= min(max(imbalance**0.25, 0.25), 4.0)
    unit = norm**-2
    return min(max(stiffness, unit / _STIFFNESS_RANGE), unit * _STIFFNESS_RANGE)


def ratio(first: float, second: float) -> float:
    """Of two parts of a gap, either of which rounding may have made negative."""
    return max(first, 0.0) / second if second > 0 else math.inf if first > 0 else 1.0


class Splitting:
    """Minimises `|x - value|^2 / 2` plus the penalty, over the step from the variable's value."""

    def __init__(self, problem: Problem, points: Primal, sigmas: list[float]) -> None:
        """`sigmas` holds ADMM's penalty parameter."""
        (self._block,), (self._variable,) = problem.blocks, problem.variables
        (self._term,), self._bases = problem.terms, bases_of(self._block)
        self.points, self.sigmas, self._order = points, sigmas, order_of(self._term)
        self._take_next_basis()

    def _take_next_basis(self) -> None:
        self._basis = self._bases.pop(0)
        self._step = self._basis.forward(self.points[self._variable] - self._variable.value)

    def advance(self, count: int) -> Quantities:
        variable, block, updates = self._variable, self._block, self._block.updates
        # Fourier's basis is cheaper, but holds opposite borders together as far as a solve reaches.
        shortest_side = min(variable.space.shape[axis] for axis in self._basis.axes)
        if self._bases and math.sqrt(self.sigmas[0]) * self._term.norm > shortest_side / 3:
            self._take_next_basis()
        basis = self._basis
        for relaxation in relaxations(count):
            request = Split(self.points, self.sigmas, relaxation)
            direction = basis.forward(updates.split(request)[variable])
            model = SpectralModel(basis.frequencies, self.sigmas[0], relaxation)
            if self._order == 1:
                updates.spectral_step(model, self._step, direction)
            else:
                plain_splitting.spectral_step_of_order(self._order, model, self._step, direction)
            del request, direction, self.points  # the inverse can have their memory
            self.points = {variable: basis.plus_inverse(variable.value, self._step)}
        direction = basis.forward(block.directions()[variable])
        return [
            [updates.gap(self._term, self.points)],
            [updates.spectral_sums(SpectralModel(basis.frequencies), self._step, direction)],
            [block.backend.squared_norm(self.points[variable])],
        ]

    def read(self, totals: Totals) -> ProxSums:
        (fenchel, dual_size), spectral_sums, (size,) = totals
        step_norm_sq, residual_norm_sq = SpectralSums(*spectral_sums)
        rest, norm = residual_norm_sq / 2, self._term.norm
        sums = ProxSums(fenchel + rest, step_norm_sq, 0.0, 0.0, size, dual_size)
        noise = gap_rounding(sums, self._block.roundoff, norm)
        self.sigmas = [rebalanced(self.sigmas[0], ratio(fenchel - noise, rest), norm)]
        return sums
