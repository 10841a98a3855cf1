"""A block's updates on the Triton kernels. `checked.py` sees that those can be trusted."""

from collections.abc import Hashable, Sequence
from typing import Any

from torch import Tensor

from torch_apda.backends.base import SpectralModel
from torch_apda.backends.fused.grid import Grid, GridTerm, NoKernel, VariableProx
from torch_apda.backends.fused.updates import FusedUpdates, weighted
from torch_apda.backends.triton.moments import MomentPasses
from torch_apda.backends.triton.passes import TermPasses
from torch_apda.backends.triton.planning import walk_over, walk_over_axes
from torch_apda.backends.triton.spectral import SpectralPasses
from torch_apda.model import Term
from torch_apda.storage import PartialSum, Space


class TritonUpdates(FusedUpdates):
    def _term_passes(self, term: Term, on_grid: GridTerm) -> TermPasses:
        like, size = term.duals[0].value, on_grid.grid.shape.numel()
        inputs = [x.value for x in term.variables] if term.operator.stencil else [like]
        return term_passes(on_grid, like, [x.numel() // size for x in inputs])

    def _block_passes(self, stencils: dict[Term, GridTerm]) -> MomentPasses:
        variable, *fields = variables = self._variables
        others = [term for term in self._terms if term not in stencils]
        if any(not x.is_field or any(x in term.variables for term in others) for x in fields):
            raise NoKernel("its terms tie several parameters together")
        grid = Grid.under(variable)
        for field in fields:
            grid = grid.joined(Grid.under(field))
        planes = [x.value.numel() // grid.shape.numel() for x in variables]
        terms = [(x, [*map(variables.index, term.variables)]) for term, x in stencils.items()]
        walk = walk_over(Space.of(variable.value), planes, terms, VariableProx(variable))
        return MomentPasses(variables, stencils, self._shrinking_terms, walk)

    def multi_tensor_kind(self) -> Hashable:
        return self.moment_passes.multi_tensor_kind() if self._moments else None

    @property
    def moment_passes(self) -> MomentPasses:
        assert isinstance(self._moments, MomentPasses)
        return self._moments

    def secant(self, wide: bool) -> list[PartialSum]:
        variable, passes = self._variables[0], self._stencils
        if variable.is_rounded or not (
            isinstance(passes, MomentPasses) and self._is_ready(passes, "secant")
        ):
            return super().secant(wide)
        return [weighted(passes.secant(wide), variable)]

    def spectral_step(self, model: SpectralModel, step: Tensor, direction: Tensor) -> None:
        self._on_rows("spectral_step", model, step)(model, step, direction)

    def spectral_sums(self, model: SpectralModel, step: Tensor, direction: Tensor) -> PartialSum:
        return self._on_rows("spectral_sums", model, step)(model, step, direction)

    def _on_rows(self, name: str, model: SpectralModel, rows: Tensor) -> Any:
        """The kernels' pass of that name, or else the plain one."""
        passes = SpectralPasses(walk_over_axes(Space.of(rows)))
        return getattr(passes if self._is_ready(passes, name, model) else super(), name)


def term_passes(term: GridTerm, like: Tensor, planes: Sequence[int] = (1,)) -> TermPasses:
    space = Space(term.grid.shape, like.dtype, like.device)
    return TermPasses(term, walk_over(space, planes, [(term, range(len(planes)))]))
