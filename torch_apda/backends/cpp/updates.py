"""A block's updates on the C++ kernels."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torch_apda.backends.cpp import extension
from torch_apda.backends.cpp.moments import MomentPasses
from torch_apda.backends.cpp.passes import TermPasses, projected
from torch_apda.backends.fused.grid import Grid, GridTerm, GroupedSet
from torch_apda.backends.fused.updates import FusedUpdates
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

    def secant(self) -> list[PartialSum]:
        return [*map(_secant, self._variables)]

    def _inner_products(self, *pairs: tuple[Tensor, Tensor]) -> Tensor:
        return torch.tensor([dot(*pair) for pair in pairs], dtype=torch.float64, device="cpu")


def dot(first: Tensor, second: Tensor) -> float:
    return extension.run("dot", first.dtype, first=first.contiguous(), second=second.contiguous())


def _secant(variable: Variable) -> PartialSum:
    if variable.is_rounded:
        return secant_sums(variable, variable.previous_gradient)
    x, metric = variable.value, variable.metric
    sums = extension.run(
        "secant",
        x.dtype,
        x=x,
        previous=variable.previous,
        gradient=variable.gradient,
        previous_gradient=variable.previous_gradient,
        metric=None if metric is None else Grid.under(variable).entries(metric, x),
    )
    return variable.layout.partial_sum(sums[:5])
