"""A block's updates on the Triton kernels, for as long as those pass their checks."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_apda.backends.base import SpectralModel
from torch_apda.backends.fused.grid import EntrywiseProx, Grid, GridTerm, NoKernel
from torch_apda.backends.fused.updates import FusedUpdates, weighted
from torch_apda.backends.triton import trials
from torch_apda.backends.triton.moments import MomentPasses
from torch_apda.backends.triton.passes import TermPasses
from torch_apda.backends.triton.planning import walk_over, walk_over_rows
from torch_apda.backends.triton.spectral import SpectralPasses
from torch_apda.backends.triton.trust import fault_on
from torch_apda.model.term import Term
from torch_apda.model.variable import Variable
from torch_apda.storage.ranks import PartialSum
from torch_apda.storage.space import Space


class TritonUpdates(FusedUpdates):
    def __init__(self, variables: Sequence[Variable], terms: Sequence[Term]) -> None:
        super().__init__(variables, terms)
        self.calls_pytorch = True  # any pass may fail its check
        self.reaches_members = self._moments is not None
        self._device, self._spectral = variables[0].value.device, dict[Space, SpectralPasses]()
        # One check now tells whether Triton works here at all, before `fused` is believed.
        probe = walk_over(Space(torch.Size([1]), variables[0].value.dtype.to_real(), self._device))
        if not trials.basics_agree(probe):
            self._drop_kernels()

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
        walk = walk_over(Space.of(variable.value), planes, terms, EntrywiseProx(variable))
        return MomentPasses(variables, stencils, self._shrinking_terms, walk)

    def _is_ready(self, passes: Any, name: str, *options: Any) -> bool:
        if trials.agrees(passes, name, *options):
            return True
        self._drop_kernels()
        return False

    def _drop_kernels(self) -> None:
        """Leave everything as the plain code would have, even in the middle of a step."""
        if self._whole is not None:
            self._last_points = self._whole.proximal_points()
        for variable in self._variables:
            variable.gather()
        self._whole = self._stencils = self._moments = None
        self._passes.clear()
        self.missing_kernel, self.reaches_members = fault_on(self._device), False

    def secant(self, wide: bool) -> list[PartialSum]:
        variable, passes = self._variables[0], self._stencils
        if variable.is_rounded or not (
            isinstance(passes, MomentPasses) and self._is_ready(passes, "secant")
        ):
            return super().secant(wide)
        return [weighted(passes.secant(wide), variable)]

    def spectral_step(
        self,
        model: SpectralModel,
        step: Tensor,
        force: Tensor,
        stiffnesses: tuple[float, float],
        relaxation: float,
    ) -> None:
        self._on_rows("spectral_step", model, step)(model, step, force, stiffnesses, relaxation)

    def spectral_sums(
        self, model: SpectralModel, step: Tensor, force: Tensor, start: Tensor
    ) -> PartialSum:
        return self._on_rows("spectral_sums", model, step)(model, step, force, start)

    def _on_rows(self, name: str, model: SpectralModel, rows: Tensor) -> Any:
        """The kernels' pass of that name, or else the plain one."""
        if (space := Space.of(rows)) not in self._spectral:
            self._spectral[space] = SpectralPasses(walk_over_rows(space))
        passes = self._spectral[space]
        return getattr(passes if self._is_ready(passes, name, model) else super(), name)


def term_passes(term: GridTerm, like: Tensor, planes: Sequence[int] = (1,)) -> TermPasses:
    space = Space(term.grid.shape, like.dtype, like.device)
    return TermPasses(term, walk_over(space, planes, [(term, range(len(planes)))]))


def loss_passes(term: GridTerm, x: Tensor, has_gradient: bool) -> TermPasses:
    """Raises `NoKernel` unless the passes of both directions have been checked."""
    passes = term_passes(term, x)
    check = partial(trials.agrees, passes)
    if not (check("loss", has_gradient) and (not has_gradient or check("adjoint", True))):
        raise NoKernel(fault_on(x.device))
    return passes
