"""A metric that is diagonal in frequency, for Hessians that are nearly convolutions.

One probe measures it. From then on each secant tests it: a floor under it rises to cover what
leaks at the image's border, and it is dropped for good once the diagonal metric would do as well.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from torch import Tensor

from torch_apda.backends.base import ProxSums, SpectralModel, SpectralSums
from torch_apda.problem.problem import Problem
from torch_apda.prox import accuracy, splitting
from torch_apda.prox.bases import Fourier
from torch_apda.prox.splitting import Splitting
from torch_apda.steppers import spectrum
from torch_apda.steppers.base import Step
from torch_apda.steppers.first_step import is_resolved
from torch_apda.storage.buffers import Buffer
from torch_apda.utils.numbers import as_real

SPECTRUM = Buffer("spectrum", is_real=True)  # over its peak
BOX_DUAL = Buffer("box_dual")

_FIRST_FLOOR = 1e-4
_LEAST_RANGE = 4.0  # of the spectrum's peak over its geometric mean
_LEAST_SAVING = 2.5  # a step's squared length in the diagonal metric, over that in this one
_MEMORY = 10  # steps over which the saving is averaged
_TOLERANCE = 2.0  # the prox's gap, over its decrease of the model
_LEAST_BATCH, _MOST_ITERATIONS = 4, 24
_FIRST_SAVING = 6.0  # the benefit of the doubt: the first steps are smooth in any metric
_TIE = 0.05  # in the spectra's mean logarithm; it goes to the basis that fits the penalty's border


class Phase(IntEnum):
    UNMEASURED = 0
    MEASURED = 1
    IN_USE = 2
    DECLINED = 3


@dataclass
class SpectralMetric:
    phase: int = Phase.UNMEASURED
    basis: int = 0  # an index into `splitting.bases_of`
    peak: float = 0.0
    mean: float = 0.0  # of the spectrum over its peak
    typical: float = 0.0  # the geometric mean of that
    floor: float = _FIRST_FLOOR
    diagonal_bound: float = 0.0  # what `L` would be without this metric
    log_saving: float = 0.0
    stiffness: float = 0.0
    batch: int = _LEAST_BATCH

    @property
    def is_in_use(self) -> bool:
        return self.phase == Phase.IN_USE

    def is_wanted(self, problem: Problem) -> bool:
        return self.phase == Phase.UNMEASURED and splitting.can_split(problem)

    def measure(self, step: Step) -> None:
        """Call when a probe's gradient is in."""
        if not (step.secant.moved and is_resolved(step)):
            return
        problem, self.phase = step.problem, Phase.DECLINED
        (variable,), smoothness = problem.variables, step.secant.smoothness()
        length = math.sqrt(step.secant.moved)  # dividing by it keeps the squares in range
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
                least, self.phase, self.basis = log_mean, Phase.MEASURED, index
                self.peak, self.mean = peak * smoothness, mean / peak
                self.typical = math.exp(log_mean) / peak
            del found

    def suits(self, problem: Problem) -> bool:
        """The problem may have been changed since the probe."""
        if SPECTRUM in problem.cache:  # each set-up begins without it
            return True
        is_kept = splitting.can_split(problem) and SPECTRUM.key in problem.variables[0].buffers
        return is_kept and self.basis < len(splitting.bases_of(problem))

    def begin(self, problem: Problem, diagonal_bound: float) -> None:
        self.phase, self.log_saving = Phase.IN_USE, math.log(_FIRST_SAVING)
        has_diagonal = problem.variables[0].metric is not None
        self.diagonal_bound = diagonal_bound if has_diagonal else self.peak

    def suspend(self) -> None:
        """For a restart, which is made in the diagonal metric."""
        self.phase = Phase.MEASURED if self.is_in_use else self.phase

    def release(self, problem: Problem) -> None:
        problem.release(SPECTRUM, BOX_DUAL)
        problem.cache.pop(SPECTRUM, None)

    def review(self, step: Step, bound: float) -> tuple[Step, bool]:
        """The step with its secant in this metric; and whether the metric still pays."""
        problem, secant, progress = step.problem, step.secant, step.progress
        if not secant.moved:
            return step._replace(progress=replace(progress, smoothness=0.0)), True
        (variable,), (basis, _) = problem.variables, self._basis_and_curvature(problem)
        move = basis.forward(variable.value - variable.previous)
        change = basis.forward(variable.gradient - variable.previous_gradient)

        def secant_at(floor: float) -> tuple[float, float]:
            model = self._model(problem, 1.0)._replace(floor=floor)
            sums = problem.blocks[0].updates.spectral_sums(model, move, change, move)
            found = SpectralSums(*problem.total([sums]))
            return found.moved, found.pushed

        moved, changed = secant_at(self.floor)
        smoothness = _smoothness(moved, changed)
        if smoothness > bound and not step.is_stationary:
            # Of the metrics that cover this secant, take the one with the least trace.
            higher = [floor for k in range(-3, 4) if (floor := self.mean * 2**k) > self.floor]
            needed = {floor: _smoothness(*secant_at(floor)) for floor in higher}
            needed[self.floor] = smoothness
            self.floor = min(needed, key=lambda x: max(needed[x], bound) * (self.mean + x))
        saving = 1.0  # at the end, the splitting only magnifies the rounding of x
        if not step.is_stationary:
            self.diagonal_bound = max(min(self.diagonal_bound, 2 * bound), progress.smoothness)
            saving = self.diagonal_bound * secant.moved / (bound * moved) if moved else 1.0
        self.log_saving += (math.log(saving) - self.log_saving) / _MEMORY
        seen = step._replace(
            secant=secant._replace(moved=moved, changed=changed),
            progress=replace(progress, smoothness=smoothness),
        )
        return seen, self.log_saving > math.log(_LEAST_SAVING)

    def solve(self, problem: Problem, tau: float) -> tuple[Tensor, ProxSums, bool]:
        """The proximal gradient point in this metric, its sums, and whether it is accurate."""
        (block,), (variable,), (term,) = problem.blocks, problem.variables, problem.terms
        tau *= variable.rate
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
        done, batch = 0, self.batch
        while True:
            x, sums, rounding, imbalance = solver.advance(batch, self.stiffness)
            done += batch
            self.stiffness = splitting.rebalanced(self.stiffness, imbalance, term)
            sums = sums._replace(gap=sums.gap - rounding)
            is_accurate = not sums.gap > _TOLERANCE * sums.moved / (2 * tau)
            if is_accurate or done >= _MOST_ITERATIONS:
                break
            batch = max(accuracy.next_batch(done, _MOST_ITERATIONS), _LEAST_BATCH)
        batch = accuracy.first_batch(self.batch, done)
        self.batch = min(max(batch, _LEAST_BATCH), _MOST_ITERATIONS)
        return x, sums, is_accurate

    def _model(self, problem: Problem, tau: float) -> SpectralModel:
        basis, curvature = self._basis_and_curvature(problem)
        return SpectralModel(basis.frequencies, curvature, self.floor, tau)

    def _basis_and_curvature(self, problem: Problem) -> tuple[Fourier, Tensor]:
        if SPECTRUM not in problem.cache:
            basis = splitting.bases_of(problem)[self.basis]
            curvature = basis.as_rows(problem.variables[0].buffers[SPECTRUM.key])
            problem.cache[SPECTRUM] = basis, curvature
        return problem.cache[SPECTRUM]


def _smoothness(moved: float, changed: float) -> float:
    return math.sqrt(changed) / math.sqrt(moved) if moved else 0.0


def _is_entrywise(problem: Problem, probe: Tensor, response: Tensor) -> bool:
    """Whether each entry responds along its own displacement, as in denoising and inpainting."""
    products = as_real(probe) * as_real(response)
    signed, unsigned = problem.total([torch.stack([products.sum(), products.abs_().sum()])])
    return signed > 0.999 * unsigned
