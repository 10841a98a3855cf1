"""A block's updates on the kernels: in one pass where its parts allow, and else term by term."""

from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from torch_apda.backends.base import Averagings, SpectralModel, Split
from torch_apda.backends.cpp import extension, jobs
from torch_apda.backends.cpp.moments import MomentPasses
from torch_apda.backends.cpp.passes import BlockPasses, TermPasses
from torch_apda.backends.grid import EntrywiseProx, Grid, GridTerm, NoKernel
from torch_apda.backends.plain import PlainUpdates, secant_sums
from torch_apda.functions.base import Data
from torch_apda.model.operator import IDENTITY, Vector
from torch_apda.model.term import Primal, Term
from torch_apda.model.variable import Variable
from torch_apda.storage.ranks import PartialSum


class CppUpdates(PlainUpdates):
    """Whatever has no kernel falls back on the plain code."""

    def __init__(self, variables: Sequence[Variable], terms: Sequence[Term]) -> None:
        super().__init__(variables, terms, "")
        self._passes: dict[Term, TermPasses] = {}
        reasons = [*map(self._add_passes, terms), *map(_prox_without_kernel, variables)]
        stencils = {
            term: self._passes[term].term
            for term in self._terms
            if term in self._passes and term.operator.stencil is not None
        }
        self._stencils: MomentPasses | None = None
        with suppress(NoKernel):
            self._stencils = MomentPasses(variables, stencils, self._shrinking_terms)
        self._other_terms = [term for term in self._terms if term not in stencils]
        self._whole = None if self._other_terms else self._stencils
        self._moments = self._whole if self._whole and self._whole.has_moments() else None
        self.calls_pytorch = self._whole is None
        self.missing_kernel = next(filter(None, reasons), "") if self.calls_pytorch else ""

    def _add_passes(self, term: Term) -> str:
        """Give the term its kernels, and say what still has none."""
        operator, (dual, *others) = term.operator, term.duals
        if others or not operator.is_local or not dual.value.numel():
            return "it has several outputs, or is sharded and must exchange data"
        # With an operator that is no stencil, the kernels act on its output.
        grid = Grid.under(term.variables[0]) if operator.stencil else Grid.of(dual.value)
        try:
            on_grid = GridTerm(operator.stencil or IDENTITY, dual.regularizer, grid)
        except NoKernel as error:
            return str(error)
        self._passes[term] = TermPasses(on_grid)
        is_fused = operator.stencil is not None or operator.is_filter_bank
        return "" if is_fused else f"it has no kernel for {operator.name}"

    def secant(self, wide: bool) -> list[PartialSum]:
        return [_secant(variable, wide) for variable in self._variables]

    def primal_dual(self, tau: float, sigma: float, theta: float) -> None:
        if self._whole is not None:
            self._whole.primal_dual(tau, sigma, theta)
        elif self._stencils is not None:
            self._others_then_stencils(self._stencils, tau, sigma, theta)
        else:
            super().primal_dual(tau, sigma, theta)

    def _others_then_stencils(
        self, stencils: BlockPasses, tau: float, sigma: float, theta: float
    ) -> None:
        work = {x: stencils.working(x, x.value) for x in self._variables}
        for variable, x_tilde in work.items():
            torch.lerp(variable.previous, variable.value, 1 + theta, out=x_tilde)
        ys = {
            term: self.ascend(term, [dual.value for dual in term.duals], work, sigma)
            for term in self._other_terms
        }
        adjoints = self._plus_adjoints({}, ys.items())
        for variable, direction in work.items():
            torch.add(variable.gradient, adjoints.pop(variable, 0), out=direction)
        stencils.primal_dual(tau, sigma, theta, directions=work)
        for term, term_ys in ys.items():
            for dual, y in zip(term.duals, term_ys, strict=True):
                dual.value.copy_(y)

    def sweep(self, tau: float, sigma: float, ages: range, measure: bool = True) -> PartialSum:
        if self._whole is None:
            return super().sweep(tau, sigma, ages, measure)
        return _weighted(self._whole.sweep(tau, sigma, ages, measure), self._variables[0])

    def proximal_points(self) -> Primal:
        return super().proximal_points() if self._whole is None else self._whole.proximal_points()

    def extrapolate(self, momentum: float, points: Primal | None = None) -> None:
        if self._whole is None:
            return super().extrapolate(momentum, points)
        self._whole.extrapolate(momentum, points)

    def split(self, request: Split) -> Primal:
        return super().split(request) if self._whole is None else self._whole.split(request)

    def spectral_step(
        self,
        model: SpectralModel,
        step: Tensor,
        force: Tensor,
        stiffnesses: tuple[float, float],
        relaxation: float,
    ) -> None:
        extension.kernels.spectral_step(
            _spectral(model, step, force, step, *stiffnesses, relaxation)
        )

    def spectral_sums(
        self, model: SpectralModel, step: Tensor, force: Tensor, start: Tensor
    ) -> PartialSum:
        return extension.kernels.spectral_sums(_spectral(model, step, force, start))[:5]

    def moment_sums(self, averagings: Averagings) -> list[PartialSum]:
        if self._moments is None:
            return super().moment_sums(averagings)
        return [_weighted(self._moments.moment_sums(averagings[x]), x) for x in averagings]

    def moment_step(self, averagings: Averagings, sigma: float, sweeps: int) -> None:
        if self._moments is not None and (sweeps == 1 or not self._terms):
            return self._moments.moment_step(averagings[self._variables[0]], sigma)
        self._last_imbalances = self._last_imbalances or self.imbalances()
        super().moment_step(averagings, sigma, sweeps)

    def ascend(self, term: Term, ys: Vector, values: Primal, sigma: float) -> Vector:
        if term not in self._passes:
            return super().ascend(term, ys, values, sigma)
        xs, metric = _kernel_inputs(term, values), term.duals[0].metric
        return [self._passes[term].ascend(ys[0], xs, term.scale * sigma, metric)]

    def adjoint(self, term: Term, ys: Vector) -> Vector:
        if term not in self._passes or term.operator.stencil is None:
            return super().adjoint(term, ys)
        return self._passes[term].adjoint(ys[0], [variable.value for variable in term.variables])

    def penalty(self, term: Term, values: Primal) -> list[PartialSum]:
        if term not in self._passes:
            return super().penalty(term, values)
        value = self._passes[term].penalty(_kernel_inputs(term, values))
        return [[value * term.duals[0].layout.fraction]]

    def _gap_and_size(
        self, term: Term, ys: Vector, points: Primal, start: tuple[Vector, Primal], sigma: float
    ) -> tuple[Data, Data]:
        if term not in self._passes:
            return super()._gap_and_size(term, ys, points, start, sigma)
        dual, xs = term.duals[0], _kernel_inputs(term, points)
        gap, size = self._passes[term].gap_and_size(ys[0], xs, dual.metric)
        return gap * dual.layout.fraction, size * dual.layout.fraction / term.scale


def _spectral(
    model: SpectralModel, step: Tensor, force: Tensor, start: Tensor, *for_step: float
) -> jobs.Spectral:
    is_double, threads = extension.is_double(step.dtype), extension.threads()
    frequencies, curvature, floor, tau = model
    return jobs.Spectral(
        is_double, step, force, start, *frequencies, curvature, floor, tau, threads, *for_step
    )


def _kernel_inputs(term: Term, values: Primal) -> Vector:
    if term.operator.stencil is None:
        return term.forward(values)
    return [values[variable] for variable in term.variables]


def _prox_without_kernel(variable: Variable) -> str:
    for part in variable.proximals:
        if type(part.regularizer._unscaled()[0]) not in EntrywiseProx.KINDS:
            return f"it has no kernel for {part.regularizer._signature()} as a prox"
    return ""


def _weighted(sums: Sequence[float], variable: Variable) -> Sequence[float]:
    fraction = variable.layout.fraction
    return sums if fraction == 1 else [fraction * total for total in sums]


def _secant(variable: Variable, wide: bool) -> PartialSum:
    if variable.is_rounded:
        return secant_sums(variable, variable.previous_gradient, wide)
    x, metric = variable.value, variable.metric
    if metric is not None:
        values = Grid.under(variable).values(metric, x)
        width = 1 + x.is_complex()
        metric = values if isinstance(values, Tensor) else x.real.new_full([width], values)
    job = jobs.Secant(
        is_double=extension.is_double(x.dtype),
        x=x,
        previous=variable.previous,
        gradient=variable.gradient,
        previous_gradient=variable.previous_gradient,
        metric=metric,
        is_wide=wide,
        threads=extension.threads(),
    )
    return _weighted(extension.kernels.secant(job)[:5], variable)
