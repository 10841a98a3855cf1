"""The prox of TV in a spectral metric, by ADMM.

A sweep carries information one pixel. Here each iteration solves a linear system over the whole
image, in a basis that makes it diagonal. Where the basis and the gradient differ at the border, the
system is an upper bound, which keeps the iteration convergent (Chambolle and Pock, 2011).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from torch_apda.backends.base import ProxSums, SpectralModel, SpectralSums, Split
from torch_apda.backends.plain_splitting import box_ascent
from torch_apda.functions import L1, L21, Box, Huber, NonNegative
from torch_apda.model import Primal, Term
from torch_apda.operators.gradient import Gradient, gradient_within
from torch_apda.problem import Problem
from torch_apda.prox.accuracy import gap_rounding
from torch_apda.prox.bases import Fourier, bases_for
from torch_apda.storage import Space

_RELAXATION = 1.8  # at 1.5 it takes a tenth more iterations
_STIFFNESS_RANGE = 1e8


class Solution(NamedTuple):
    x: Tensor
    sums: ProxSums
    rounding: float  # the part of the gap that the rounding of x explains
    imbalance: float  # the Fenchel gap beyond that, over the rest of the gap


def gradient_of(term: Term) -> Gradient | None:
    """The term's differences, if it is a sum of lengths of them on one rank."""
    (dual, *others), operator = term.duals, term.operator
    is_lengths = type(dual.regularizer._unscaled()[0]) in (L1, L21, Huber) and not others
    is_whole = all(x.layout.mesh is None for x in term.variables)
    return gradient_within(operator.module) if is_lengths and is_whole else None


def can_split(problem: Problem) -> bool:
    """Whether the problem is one tensor with one TV, and perhaps a box."""
    if len(problem.variables) != 1 or len(problem.terms) != 1:
        return False
    kinds = {type(part.regularizer._unscaled()[0]) for part in problem.variables[0].proximals}
    return gradient_of(problem.terms[0]) is not None and kinds <= {Box, NonNegative}


def bases_of(problem: Problem) -> list[Fourier]:
    """For a problem that `can_split`."""
    gradient = gradient_of(problem.terms[0])
    assert gradient is not None
    space = Space.of(problem.variables[0].value)
    return bases_for(space, gradient, problem.blocks[0].backend)


def relaxations(count: int) -> Iterator[float]:
    """The last is 1, so that a batch of iterations leaves feasible duals."""
    return (_RELAXATION if left else 1.0 for left in reversed(range(count)))


def natural_sigma(problem: Problem, term: Term, points: Primal) -> float:
    """The duals' size over the differences'; 0 if there are none of either."""
    updates = problem.blocks[0].updates
    (_, size), penalty = problem.totals([updates.gap(term, points)], updates.penalty(term, points))
    return size / penalty[0] if penalty[0] else 0.0


def rebalanced(stiffness: float, imbalance: float, term: Term) -> float:
    """A stiffer splitting closes the Fenchel gap sooner, and the rest of the gap later."""
    stiffness *= min(max(imbalance**0.25, 0.25), 4.0)
    unit = term.norm**-2
    return min(max(stiffness, unit / _STIFFNESS_RANGE), unit * _STIFFNESS_RANGE)


def ratio(first: float, second: float) -> float:
    """Of two parts of a gap, either of which rounding may have made negative."""
    return max(first, 0.0) / second if second > 0 else math.inf if first > 0 else 1.0


class Splitting:
    """Minimises the `model` plus the penalty, over the step from the variable's value."""

    def __init__(
        self,
        problem: Problem,
        basis: Fourier,
        model: SpectralModel,
        lead: Tensor,
        box_dual: Tensor | None = None,
        typical_curvature: float = 1.0,
    ) -> None:
        """It starts from the value less `lead`. A constraint needs a `box_dual`."""
        self._problem, self._basis, self._model, self._box_dual = problem, basis, model, box_dual
        (self._block,), (self._variable,) = problem.blocks, problem.variables
        (self._term,), self._typical = problem.terms, typical_curvature + model.floor
        self._x, self._lead = self._variable.value - lead, basis.forward(lead)
        self._step = -self._lead

    def advance(self, count: int, stiffness: float) -> Solution:
        """Iterate, and measure. `stiffness` is ADMM's penalty parameter, times `tau`."""
        variable, basis, model = self._variable, self._basis, self._model
        updates, box_stiffness = self._block.updates, 0.0
        if self._box_dual is not None:  # as stiff as the rest of the system typically is
            box_stiffness = self._typical + stiffness * self._term.norm**2 / 2
        sigmas, box_sigma = [stiffness / model.tau], box_stiffness / model.tau or 1.0
        model = model._replace(stiffness=stiffness, box_stiffness=box_stiffness)
        for relaxation in relaxations(count):
            request = Split({variable: self._x}, sigmas, relaxation, self._box_dual, box_sigma)
            direction = basis.forward(updates.split(request)[variable])
            updates.spectral_step(model._replace(relaxation=relaxation), self._step, direction)
            del request, direction, self._x  # the inverse can have their memory
            self._x = basis.plus_inverse(variable.value, self._step)
        return self._measured(box_sigma)

    def _measured(self, box_sigma: float) -> Solution:
        variable, basis, model = self._variable, self._basis, self._model
        updates, x, step = self._block.updates, self._x, self._step
        direction = self._block.directions()[variable]
        if self._box_dual is not None:
            pushed_back, x = box_ascent(variable, x, self._box_dual, box_sigma)
            direction += pushed_back
            del pushed_back
            step = basis.forward(x - variable.value)
        direction = basis.forward(direction)
        (fenchel, dual_size), totals, (size,) = self._problem.totals(
            [updates.gap(self._term, {variable: x})],
            [updates.spectral_sums(model, step, direction, self._lead)],
            [self._block.backend.squared_norm(x)],
        )
        *primal, residual_norm_sq, _ = SpectralSums(*totals)
        rest = residual_norm_sq / (2 * model.tau)
        sums = ProxSums._make([fenchel + rest, *primal, size, dual_size])
        noise = gap_rounding(sums, self._block.roundoff, self._term.norm)
        return Solution(x, sums, min(fenchel, noise), ratio(fenchel - noise, rest))
