"""The C++ back end's side of the interface."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torch_apda._kernels.cpp import extension
from torch_apda._kernels.cpp.moments import MomentPasses
from torch_apda._kernels.cpp.passes import TermPasses, projected
from torch_apda._kernels.fused import FusedBackend, FusedUpdates
from torch_apda._kernels.grid import Grid, GridTerm, GroupedSet
from torch_apda._kernels.plain import secant_sums
from torch_apda._variables import PartialSum, Term, Variable
from torch_apda._variables.term import Vector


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

    def adjoint(self, term: Term, ys: Vector) -> Vector:
        if not (term.operator.stencil and isinstance(passes := self._passes.get(term), TermPasses)):
            return super().adjoint(term, ys)
        return passes.adjoint(ys[0], [variable.value for variable in term.variables])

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


class CppBackend(FusedBackend):
    _updates = CppUpdates

    def _absence(self, device: torch.device) -> str:
        return "" if extension.are_present() else extension.absence

    def squared_norm(self, x: Tensor) -> Tensor:
        return torch.tensor([dot(x, x)], dtype=torch.float64, device=x.device)

    def products(self, left: Tensor, right: Tensor, weights: Tensor | None = None) -> Tensor:
        found = left.new_empty(len(left), len(right))
        extension.run(
            "products",
            left.dtype,
            output=found,
            left=left,
            right=right,
            weights=weights,
            size=left.shape[1],
        )
        return found


def wavelet(
    x: Tensor, filters: tuple[float, ...], levels: int, ndim: int, is_inverse: bool
) -> Tensor:
    """An orthogonal transform of the last axes, by a low-pass filter and then a high-pass one."""
    output = x.new_empty(x.shape)
    extension.run(
        "wavelet",
        x.dtype,
        output=output,
        scratch=x.new_empty(x.numel()),
        input=x.contiguous(),
        filters=filters,
        shape=tuple(x.shape[-ndim:]),
        width=1 + x.is_complex(),
        levels=levels,
        is_inverse=is_inverse,
    )
    return output
