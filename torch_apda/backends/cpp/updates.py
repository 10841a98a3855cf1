"""A block's updates on the C++ kernels."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torch_apda.backends.base import SpectralModel
from torch_apda.backends.cpp import extension, jobs
from torch_apda.backends.cpp.moments import MomentPasses
from torch_apda.backends.cpp.passes import TermPasses, projected
from torch_apda.backends.fused.grid import Grid, GridTerm, GroupedSet
from torch_apda.backends.fused.updates import FusedUpdates, weighted
from torch_apda.backends.plain import secant_sums
from torch_apda.model import Term, Variable
from torch_apda.storage import PartialSum


class CppUpdates(FusedUpdates):
    def __init__(self, variables: Sequence[Variable], terms: Sequence[Term]) -> None:
        super().__init__(variables, terms)
        for variable in variables:
            if variable.constraint and (grouped := GroupedSet.of(variable)):
                variable.constraint.kernel = partial(projected, grouped)

    def _term_passes(self, term: Term, on_grid: GridTerm) -> TermPasses:
        return TermPasses(on_grid)

    def _block_passes(self, stencils: dict[Term, GridTerm]) -> MomentPasses:
        return MomentPasses(self._variables, stencils, self._shrinking_terms)

    def secant(self, wide: bool) -> list[PartialSum]:
        return [_secant(variable, wide) for variable in self._variables]

    def _inner_products(self, *pairs: tuple[Tensor, Tensor]) -> Tensor:
        return torch.tensor([dot(*pair) for pair in pairs], dtype=torch.float64, device="cpu")

    def spectral_step(self, model: SpectralModel, step: Tensor, direction: Tensor) -> None:
        extension.kernels.spectral_step(_spectral(model, step, direction))

    def spectral_sums(self, model: SpectralModel, step: Tensor, direction: Tensor) -> PartialSum:
        return extension.kernels.spectral_sums(_spectral(model, step, direction))[:2]


def dot(first: Tensor, second: Tensor) -> float:
    arrays = first.contiguous(), second.contiguous()
    return extension.kernels.dot(
        jobs.Dot(extension.is_double(first.dtype), *arrays, extension.threads())
    )


def _spectral(model: SpectralModel, *arrays: Tensor) -> jobs.Spectral:
    is_double, (frequencies, *rest) = extension.is_double(arrays[0].dtype), model
    return jobs.Spectral._make([is_double, *arrays, *frequencies, *rest, extension.threads()])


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
    return weighted(extension.kernels.secant(job)[:5], variable)
