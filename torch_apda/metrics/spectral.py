"""A metric that is diagonal in frequency, for Hessians that are nearly convolutions.

One probe measures it. From then on each secant tests it: a floor under it rises to cover what
leaks at the image's border, and it is dropped for good once the diagonal metric would do as well.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_apda.backends.base import SpectralModel, SpectralSums
from torch_apda.metrics import spectrum
from torch_apda.metrics.base import Measured, Metric, Prox, Request
from torch_apda.problem import Problem
from torch_apda.prox import accuracy, splitting
from torch_apda.prox.accuracy import Batches
from torch_apda.prox.bases import Fourier
from torch_apda.prox.splitting import Splitting
from torch_apda.run import Step
from torch_apda.storage import Buffer
from torch_apda.utils import as_real

SPECTRUM = Buffer("spectrum", is_real=True)  # over its peak
BOX_DUAL = Buffer("box_dual")

_FIRST_FLOOR = 1e-4
_LEAST_RANGE = 4.0  # of the spectrum's peak over its geometric mean
_SLACK = 2.5  # on the prox's tolerance: the splitting's gap overstates its error
_LEAST_BATCH, _MOST_ITERATIONS = 4, 24
_TIE = 0.05  # in the spectra's mean logarithm; it goes to the basis that fits the penalty's border


@dataclass
class SpectralMetric(Metric):
    buffers = SPECTRUM, BOX_DUAL
    basis: int = 0  # an index into `splitting.bases_of`
    mean: float = 0.0  # of the spectrum over its peak
    typical: float = 0.0  # the geometric mean of that
    floor: float = _FIRST_FLOOR
    stiffness: float = 0.0
    batch: int = _LEAST_BATCH

    def suits(self, problem: Problem) -> bool:
        if type(self) in problem.cache:  # each set-up begins without it
            return True
        if not splitting.can_split(problem):
            return False
        is_kept = SPECTRUM.key in problem.variables[0].buffers
        return not self.peak or (is_kept and self.basis < len(splitting.bases_of(problem)))

    def read_probe(self, step: Step) -> None:
        problem, smoothness = step.problem, step.secant.smoothness()
        (variable,) = problem.variables
        length = math.sqrt(step.secant.step_norm_sq)  # dividing by it keeps the squares in range
        probe = (variable.value - variable.previous).div_(length)
        response = (variable.gradient - variable.previous_gradient).div_(length * smoothness)
        if _is_entrywise(problem, probe, response):
            return
        least = math.inf
        for index, basis in enumerate(splitting.bases_of(problem)):
            found = spectrum.estimate(basis, probe, response)
            logs = found.add(_FIRST_FLOOR * found.max()).log_().mean()
            log_mean, peak, mean = problem.total([torch.stack([logs, found.max(), found.mean()])])
            if log_mean < least + _TIE and peak > _LEAST_RANGE * math.exp(log_mean):
                problem.allocate(SPECTRUM)
                torch.div(found, peak, out=variable.buffers[SPECTRUM.key])
                least, self.basis = log_mean, index
                self.peak, self.mean = peak * smoothness, mean / peak
                self.typical = math.exp(log_mean) / peak
            del found

    def measure(self, step: Step, bound: float) -> Measured:
        problem = step.problem
        if not step.secant.step_norm_sq:
            return Measured(0.0, 0.0)
        (variable,), (basis, _) = problem.variables, self._basis_and_curvature(problem)
        move = basis.forward(variable.value - variable.previous)
        change = basis.forward(variable.gradient - variable.previous_gradient)

        def measured_at(floor: float) -> Measured:
            model = self._model(problem, 1.0)._replace(floor=floor)
            sums = problem.blocks[0].updates.spectral_sums(model, move, change, move)
            found = SpectralSums(*problem.total([sums]))
            length, change_norm = math.sqrt(found.step_norm_sq), math.sqrt(found.direction_norm_sq)
            return Measured(found.step_norm_sq, change_norm / length if length else 0.0)

        measured = measured_at(self.floor)
        if measured.smoothness > bound and not step.is_stationary:
            # Of the metrics that cover this secant, take the one with the least trace.
            higher = [floor for k in range(-3, 4) if (floor := self.mean * 2**k) > self.floor]
            needed = {floor: measured_at(floor).smoothness for floor in higher}
            needed[self.floor] = measured.smoothness
            self.floor = min(needed, key=lambda x: max(needed[x], bound) * (self.mean + x))
        return measured

    def prox(self, step: Step, request: Request) -> Prox:
        problem = step.problem
        (block,), (variable,), (term,) = problem.blocks, problem.variables, problem.terms
        tau = request.tau * variable.rate
        if not self.stiffness:
            sigma = splitting.natural_sigma(problem, term, block.values())
            self.stiffness = splitting.rebalanced(tau * sigma or self.typical, 1.0, term)
        if problem.constrained:
            problem.allocate(BOX_DUAL)
        solver = Splitting(
            problem,
            self._basis_and_curvature(problem)[0],
            self._model(problem, tau),
            variable.extrapolation,
            variable.buffers[BOX_DUAL.key] if problem.constrained else None,
            self.typical,
        )
        batches = Batches(self.batch, _MOST_ITERATIONS, _LEAST_BATCH)
        while True:
            x, sums, rounding, imbalance = solver.advance(batches.take(), self.stiffness)
            self.stiffness = splitting.rebalanced(self.stiffness, imbalance, term)
            sums = sums._replace(gap=sums.gap - rounding)
            is_accurate = accuracy.is_accurate(sums, tau, _SLACK * request.tolerance)
            if is_accurate or batches.is_spent():
                self.batch = batches.next_first()
                return Prox(sums, is_accurate, {variable: x})

    def _model(self, problem: Problem, tau: float) -> SpectralModel:
        basis, curvature = self._basis_and_curvature(problem)
        return SpectralModel(basis.frequencies, curvature, self.floor, tau)

    def _basis_and_curvature(self, problem: Problem) -> tuple[Fourier, Tensor]:
        if type(self) not in problem.cache:
            basis = splitting.bases_of(problem)[self.basis]
            curvature = basis.as_rows(problem.variables[0].buffers[SPECTRUM.key])
            problem.cache[type(self)] = basis, curvature
        return problem.cache[type(self)]


def _is_entrywise(problem: Problem, probe: Tensor, response: Tensor) -> bool:
    """Whether each entry responds along its own displacement, as in denoising and inpainting."""
    products = as_real(probe) * as_real(response)
    signed, unsigned = problem.total([torch.stack([products.sum(), products.abs_().sum()])])
    return signed > 0.999 * unsigned
