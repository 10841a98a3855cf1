"""What the back ends with kernels share: a block goes in one pass if it can, or term by term."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_apda._kernels.base import Averaging, Averagings
from torch_apda._kernels.grid import Grid, GridTerm, NoKernel, VariableProx
from torch_apda._kernels.plain import Backend, Updates
from torch_apda._variables import IDENTITY, MEAN_SQUARE, PartialSum, Primal, Term, Variable, Vector
from torch_apda.functions import Data

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class TermPasses(Protocol):
    """One term's kernels. `xs` are its inputs, or else its operator's output."""

    term: GridTerm

    def ascend(self, y: Tensor, xs: Vector, sigma: float, metric: Tensor | None) -> Tensor: ...

    def penalty(self, xs: Vector) -> PartialSum: ...

    def gap_and_size(self, y: Tensor, xs: Vector, metric: Tensor | None) -> PartialSum: ...


class BlockPasses(Protocol):
    """The kernels for a block's stencil terms and its proxes together. See `Updates`."""

    most_moment_sweeps: float

    def primal_dual(self, tau: float, sigma: float, theta: float) -> None: ...

    def sweep(
        self, tau: float, sigma: float, ages: range, averaged: Primal | None
    ) -> PartialSum: ...

    def proximal_points(self) -> Primal: ...

    def extrapolate(self, momentum: float, points: Primal | None) -> None: ...

    def has_moments(self) -> bool: ...

    def moment_sums(self, averagings: Sequence[Averaging]) -> PartialSum: ...

    def moment_step(self, averagings: Sequence[Averaging], sigma: float, sweeps: int) -> None: ...


class FusedUpdates(Updates):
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
        self._whole: BlockPasses | None = None
        if len(stencils) == len(self._terms):
            with suppress(NoKernel):
                self._whole = self._block_passes(stencils)
        self._moments = self._whole if self._whole and self._whole.has_moments() else None
        if self._whole and any(VariableProx(x).groups for x in variables):
            self._moments = None if self._terms else self._moments
            self._whole = None
        takes_moments_alone = self._moments and MEAN_SQUARE.key in variables[0].buffers
        is_fused = self._whole or takes_moments_alone
        self.missing_kernel = "" if is_fused else next(filter(None, reasons), "")

    def _term_passes(self, term: Term, on_grid: GridTerm) -> TermPasses:
        """This and `_block_passes` raise `NoKernel` if the back end has none."""
        raise NotImplementedError

    def _block_passes(self, stencils: dict[Term, GridTerm]) -> BlockPasses:
        raise NotImplementedError

    def _is_ready(self, passes: Any, name: str, *options: Any) -> bool:
        """Whether the pass of that name may run now. A back end may have it checked first."""
        return True

    def _add_passes(self, term: Term) -> str:
        """Give the term its kernels, and say what still has none."""
        operator, (dual, *others) = term.operator, term.duals
        if others or not operator.is_local or not dual.value.numel():
            return "it has several outputs, or is sharded and must exchange data"
        # With an operator that is no stencil, the kernels act on its output.
        grid = Grid.under(term.variables[0]) if operator.stencil else Grid.of(dual.value)
        try:
            on_grid = GridTerm(operator.stencil or IDENTITY, dual.regularizer, grid)
            self._passes[term] = self._term_passes(term, on_grid)
        except NoKernel as error:
            return str(error)
        is_fused = operator.stencil is not None or operator.is_filter_bank
        return "" if is_fused else f"it has no kernel for {operator.name}"

    def primal_dual(self, tau: float, sigma: float, theta: float) -> None:
        if not (self._whole and self._is_ready(self._whole, "primal_dual")):
            return super().primal_dual(tau, sigma, theta)
        self._whole.primal_dual(tau, sigma, theta)

    def sweep(
        self, tau: float, sigma: float, ages: range, averaged: Primal | None = None
    ) -> PartialSum:
        if not (self._whole and self._is_ready(self._whole, "sweep", averaged is None)):
            return super().sweep(tau, sigma, ages, averaged)
        return self._variables[0].layout.partial_sum(self._whole.sweep(tau, sigma, ages, averaged))

    def proximal_points(self) -> Primal:
        return self._whole.proximal_points() if self._whole else super().proximal_points()

    def extrapolate(self, momentum: float, points: Primal | None = None) -> None:
        if not (self._whole and self._is_ready(self._whole, "extrapolate")):
            return super().extrapolate(momentum, points)
        self._whole.extrapolate(momentum, points)

    def moment_sums(self, averagings: Averagings) -> list[PartialSum]:
        if not (self._moments and self._is_ready(self._moments, "moment_sums")):
            return super().moment_sums(averagings)
        return [x.layout.partial_sum(self._moments.moment_sums(averagings[x])) for x in averagings]

    def moment_step(self, averagings: Averagings, sigma: float, sweeps: int) -> None:
        passes = self._moments
        fits = passes and (sweeps <= passes.most_moment_sweeps or not self._terms)
        if passes and fits and self._is_ready(passes, "moment_step"):
            return passes.moment_step(averagings[self._variables[0]], sigma, sweeps)
        self._last_imbalances = self._last_imbalances or self.imbalances()
        super().moment_step(averagings, sigma, sweeps)

    def _ready_for(self, term: Term, name: str, *options: Any) -> TermPasses | None:
        passes = self._passes.get(term)
        return passes if passes and self._is_ready(passes, name, *options) else None

    def ascend(self, term: Term, ys: Vector, values: Primal, sigma: float) -> Vector:
        metric = term.duals[0].metric
        if not (passes := self._ready_for(term, "ascend", metric)):
            return super().ascend(term, ys, values, sigma)
        return [passes.ascend(ys[0], _kernel_inputs(term, values), term.scale * sigma, metric)]

    def penalty(self, term: Term, values: Primal) -> list[PartialSum]:
        if term.duals[0].regularizer._is_set or not (passes := self._ready_for(term, "penalty")):
            return super().penalty(term, values)
        return [term.duals[0].layout.partial_sum(passes.penalty(_kernel_inputs(term, values)))]

    def _gap_and_size(
        self, term: Term, ys: Vector, points: Primal, start: tuple[Vector, Primal], sigma: float
    ) -> tuple[Data, Data]:
        dual = term.duals[0]
        if not (passes := self._ready_for(term, "gap_and_size", dual.metric)):
            return super()._gap_and_size(term, ys, points, start, sigma)
        sums = passes.gap_and_size(ys[0], _kernel_inputs(term, points), dual.metric)
        gap, size = dual.layout.partial_sum(sums)
        return gap, size / term.scale


def _kernel_inputs(term: Term, values: Primal) -> Vector:
    if term.operator.stencil is None:
        return term.forward(values)
    return [values[variable] for variable in term.variables]


def _prox_without_kernel(variable: Variable) -> str:
    for part in variable.proximals:
        if type(part.regularizer._without_factor()[0]) not in VariableProx.KINDS:
            return f"it has no kernel for {part.regularizer._without_factor()[0]!r} as a prox"
    return ""


def is_set(switch: str) -> bool:
    return os.environ.get(switch, "0") not in ("", "0")


class FusedBackend(Backend):
    _updates: Callable[[Sequence[Variable], Sequence[Term]], Updates]

    def __init__(self) -> None:
        super().__init__("its tensors are not all of one kind")

    def refusal(self, x: Tensor) -> str:
        """Why the kernels cannot read a tensor like `x`; empty if they can."""
        if self._is_ordinary(x) and x.layout is torch.strided and x.dtype in _DTYPES and x.numel():
            return self._absence(x.device)
        return "it is no ordinary tensor of single or double precision"

    def _is_ordinary(self, x: Tensor) -> bool:
        return type(x) in (Tensor, torch.nn.Parameter)

    def _absence(self, device: torch.device) -> str:
        """Why the device has no kernels; empty if it has."""
        raise NotImplementedError

    def updates(self, variables: Sequence[Variable], terms: Sequence[Term]) -> Updates:
        if len({variable.space.dtype for variable in variables}) > 1:
            return super().updates(variables, terms)
        return self._updates(variables, terms)
