"""Denoising with TV, by ADMM.

A sweep carries information one pixel. Here each iteration solves a linear system over the whole
image, in a basis that makes it diagonal. Where the basis and the gradient differ at the border, the
system is an upper bound, which keeps the iteration convergent (Chambolle and Pock, 2011).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from torch_apda.backends.base import ProxSums, SpectralModel, SpectralSums, Split
from torch_apda.functions import L1, L21, Huber
from torch_apda.model import Primal, Term
from torch_apda.operators.differences import lattice_for
from torch_apda.operators.gradient import gradient_within
from torch_apda.operators.lattice import Lattice
from torch_apda.problem import Block, Problem
from torch_apda.prox.accuracy import gap_rounding
from torch_apda.prox.bases import Fourier, bases_for
from torch_apda.storage import Space

_RELAXATION = 1.8
_STIFFNESS_RANGE = 1e8


class Solution(NamedTuple):
    x: Tensor
    sums: ProxSums
    imbalance: (
        float  # the Fenchel gap beyond what the rounding of x explains, over the rest of the gap
    )


def lattice_of(term: Term) -> Lattice | None:
    """The term's differences, if it is a sum of lengths of them on one rank."""
    (dual, *others), operator = term.duals, term.operator
    is_lengths = type(dual.regularizer._without_factor()[0]) in (L1, L21, Huber) and not others
    is_whole = all(x.layout.mesh is None for x in term.variables)
    gradient = gradient_within(operator.module) if is_lengths and is_whole else None
    return None if gradient is None else lattice_for(gradient, term.variables[0].space.shape)


def can_split(problem: Problem) -> bool:
    """Whether the problem is one tensor with one TV. It must have no constraint."""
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

    def __init__(self, problem: Problem, basis: Fourier, lead: Tensor) -> None:
        """It starts from the value less `lead`."""
        self._problem, self._basis = problem, basis
        (self._block,), (self._variable,) = problem.blocks, problem.variables
        (self._term,) = problem.terms
        self._x, self._step = self._variable.value - lead, -basis.forward(lead)

    def advance(self, count: int, stiffness: float) -> Solution:
        """Iterate, and measure. `stiffness` is ADMM's penalty parameter."""
        variable, basis, updates = self._variable, self._basis, self._block.updates
        for relaxation in relaxations(count):
            request = Split({variable: self._x}, [stiffness], relaxation)
            direction = basis.forward(updates.split(request)[variable])
            model = SpectralModel(basis.frequencies, stiffness, relaxation)
            updates.spectral_step(model, self._step, direction)
            del request, direction, self._x  # the inverse can have their memory
            self._x = basis.plus_inverse(variable.value, self._step)
        return self._measured()

    def _measured(self) -> Solution:
        variable, basis, block, x = self._variable, self._basis, self._block, self._x
        direction = basis.forward(block.directions()[variable])
        (fenchel, dual_size), totals, (size,) = self._problem.totals(
            [block.updates.gap(self._term, {variable: x})],
            [block.updates.spectral_sums(SpectralModel(basis.frequencies), self._step, direction)],
            [block.backend.squared_norm(x)],
        )
        step_norm_sq, residual_norm_sq = SpectralSums(*totals)
        rest = residual_norm_sq / 2
        sums = ProxSums(fenchel + rest, step_norm_sq, 0.0, 0.0, size, dual_size)
        noise = gap_rounding(sums, block.roundoff, self._term.norm)
        return Solution(x, sums, ratio(fenchel - noise, rest))
