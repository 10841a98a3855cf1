"""A block's updates on the Triton kernels. `checked.py` sees that those can be trusted."""

from torch_apda.backends.fused.grid import Grid, GridTerm, NoKernel, VariableProx
from torch_apda.backends.fused.updates import FusedUpdates
from torch_apda.backends.triton.moments import MomentPasses
from torch_apda.backends.triton.passes import TermPasses
from torch_apda.backends.triton.planning import walk_over
from torch_apda.model import Term
from torch_apda.storage import PartialSum, Space


class TritonUpdates(FusedUpdates):
    def _term_passes(self, term: Term, on_grid: GridTerm) -> TermPasses:
        like, shape = term.duals[0].value, on_grid.grid.shape
        inputs = [x.value for x in term.variables] if term.operator.stencil else [like]
        planes, space = (
            [x.numel() // shape.numel() for x in inputs],
            Space(shape, like.dtype, like.device),
        )
        return TermPasses(on_grid, walk_over(space, planes, [(on_grid, range(len(planes)))]))

    def _block_passes(self, stencils: dict[Term, GridTerm]) -> MomentPasses:
        variable, *fields = variables = self._variables
        if not all(x.is_field for x in fields):
            raise NoKernel("its terms tie several parameters together")
        grid = Grid.under(variable)
        for field in fields:
            grid = grid.joined(Grid.under(field))
        planes = [x.value.numel() // grid.shape.numel() for x in variables]
        terms = [(x, [*map(variables.index, term.variables)]) for term, x in stencils.items()]
        walk = walk_over(Space.of(variable.value), planes, terms, VariableProx(variable))
        return MomentPasses(variables, stencils, self._shrinking_terms, walk)

    def secant(self) -> list[PartialSum]:
        variable, passes = self._variables[0], self._whole
        if variable.is_rounded or not (
            isinstance(passes, MomentPasses) and self._is_ready(passes, "secant")
        ):
            return super().secant()
        return [variable.layout.partial_sum(passes.secant())]
