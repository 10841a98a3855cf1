"""Denoising with TGV, by the ADMM of `splitting.py` on the image and its field together."""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torch_apda.backends.base import ProxSums, Split
from torch_apda.model import Primal
from torch_apda.operators.differences import lattice_for
from torch_apda.operators.gradient import GradientMinusField
from torch_apda.problem import Problem
from torch_apda.prox.bases import Fourier
from torch_apda.prox.solver import Quantities, Totals
from torch_apda.prox.splitting import ratio, rebalanced, relaxations
from torch_apda.storage import Space
from torch_apda.utils import squared_modulus


class _System(NamedTuple):
    """By frequency."""

    image_inverse: Tensor  # of its Schur complement
    field_inverse: Tensor
    couplings: list[Tensor]
    conjugates: list[Tensor]


class FieldSplitting:
    """Minimises `|x - value|^2 / 2 + TGV(x)`.

    The dual function is finite only where the field's part of `A^T y` is zero, which iterates never
    quite reach. So the gap counts that part times the distance that the field has left to go, for
    which its last move stands in: it is an estimate.
    """

    def __init__(self, problem: Problem, points: Primal, sigmas: list[float]) -> None:
        self._problem, (self._block,) = problem, problem.blocks
        self._image, self._field = problem.variables
        self.points = {x: point.clone() for x, point in points.items()}
        operator = problem.terms[0].operator.module
        assert isinstance(operator, GradientMinusField)
        axes, scales, _ = zip(
            *lattice_for(operator.gradient, self._image.space.shape).axes, strict=True
        )
        self._basis = Fourier(Space.of(self._image.value), axes, scales)
        self._field_scale, self._differences = operator.field_scale, self._basis.differences()
        self._laplacian = reduce(torch.add, map(squared_modulus, self._differences))
        self.sigmas = sigmas
        self._image.gradient = torch.empty_like(self._image.value)

    def advance(self, count: int) -> Quantities:
        earlier_field, system = self.points[self._field].clone(), self._system()
        for relaxation in relaxations(count):
            self._take_gradient()
            directions = self._block.updates.split(Split(self.points, self.sigmas, relaxation))
            steps = self._solved(system, *map(self._basis.coefficients, directions.values()))
            for point, step in zip(self.points.values(), steps, strict=True):
                point.sub_(self._basis.image(step), alpha=relaxation / self._basis.pixels)
        return self._measured(earlier_field)

    def _take_gradient(self) -> None:
        torch.sub(self.points[self._image], self._image.value, out=self._image.gradient)

    def _system(self) -> _System:
        (first, second), scale = self.sigmas, self._field_scale
        bending = second * scale**2 * self._laplacian  # a bound: the field's curl costs half
        field = first * scale**2 + bending
        image = 1 + first * self._laplacian * (bending / field)
        couplings = [difference * (first * scale / field) for difference in self._differences]
        image, field = (block.reciprocal().to(couplings[0]) for block in (image, field))
        return _System(image, field, couplings, [*map(torch.conj_physical, couplings)])

    @staticmethod
    def _solved(system: _System, image: Tensor, field: Tensor) -> tuple[Tensor, Tensor]:
        image_inverse, field_inverse, couplings, conjugates = system
        for component, conjugate in zip(field, conjugates, strict=True):
            image.addcmul_(component, conjugate)
        image.mul_(image_inverse)
        for component, coupling in zip(field.mul_(field_inverse), couplings, strict=True):
            component.addcmul_(image, coupling)
        return image, field

    def _measured(self, earlier_field: Tensor) -> Quantities:
        self._take_gradient()
        block, terms = self._block, self._problem.terms
        x, field = self.points.values()
        self.travels = {self._field: earlier_field.sub_(field)}  # in the last batch
        vectors = *block.directions().values(), earlier_field, self._image.gradient, x
        return [
            *([block.backend.squared_norm(vector)] for vector in vectors),
            *([block.updates.gap(term, self.points)] for term in terms),
        ]

    def read(self, totals: Totals) -> ProxSums:
        (residual,), (pull,), (travel,), (moved,), (size,), *gaps = totals
        terms = self._problem.terms
        rest = residual / 2 + math.sqrt(pull) * math.sqrt(travel)
        self.sigmas = [
            rebalanced(sigma, ratio(gap, rest / len(terms)), term.norm)
            for sigma, (gap, _), term in zip(self.sigmas, gaps, terms, strict=True)
        ]
        fenchel, dual_size = map(sum, zip(*gaps, strict=True))
        return ProxSums(fenchel + rest, moved, 0.0, 0.0, size, dual_size)
