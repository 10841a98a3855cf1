"""Blocks that run on the kernels: in one pass if all their parts have one, else term by term."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torch_apda import native
from torch_apda.functions.indicators import Box, NonNegative
from torch_apda.functions.norms import L1
from torch_apda.model.term import Primal, Term
from torch_apda.model.variable import Variable
from torch_apda.native import array
from torch_apda.operators.base import Identity
from torch_apda.operators.bound import BoundOperator, Space
from torch_apda.operators.norm import Vector
from torch_apda.operators.stencil import Grid, NoKernel, Stencil, grid_of
from torch_apda.operators.wavelet import Wavelet
from torch_apda.problem.block import Block, Share
from torch_apda.problem.in_place import plain_block
from torch_apda.prox import accuracy

_SWEEPS_A_LEVELLING = 16  # which costs about as much


class TermKernel:
    """A term's own passes. With an operator that is no stencil, they act on its output."""

    def __init__(self, term: Term) -> None:
        """Raises `NoKernel` if there are none."""
        self._term, (dual, *others) = term, term.duals
        own = term.variables[0]
        if others or not isinstance(term.operator, BoundOperator) or not dual.value.numel():
            raise NoKernel("it has several outputs, or is sharded and must exchange data")
        if term.is_stencil:
            shape = own.value.shape[1:] if own.is_field else own.value.shape
            self.stencil = Stencil(term.module, dual.regularizer, grid_of(shape, own.value.dtype))
        else:
            grid = grid_of(dual.value.shape, dual.value.dtype)
            self.stencil = Stencil(Identity(), dual.regularizer, grid)

    def _points(self, values: Primal) -> Vector:
        if self._term.is_stencil:
            return [values[own] for own in self._term.variables]
        return self._term.forward(values)

    def ascend(self, y: Tensor, values: Primal, sigma: float) -> Tensor:
        ascended, metric = torch.empty_like(y), self._term.duals[0].metric
        self.stencil.run(native.kernels.ascend, self._points(values), [ascended, y], sigma, metric)
        return ascended

    def adjoint(self, y: Tensor) -> Vector:
        if not self._term.is_stencil:
            return self._term.operator.adjoint([y])
        parts = [torch.empty_like(own.value) for own in self._term.variables]
        self.stencil.run(native.kernels.adjoint, parts, [y])
        return parts

    def value(self, values: Primal) -> float:
        return float(self.stencil.run(native.kernels.penalty, self._points(values), [None]))

    def gap_and_size(self, y: Tensor, values: Primal) -> tuple[float, float]:
        metric = self._term.duals[0].metric
        sums = self.stencil.run(native.kernels.prox_sums, self._points(values), [y], 1.0, metric)
        return sums[0], sums[5]


class KernelBlock(Block):
    """The secant runs on a kernel, as does each term that has one."""

    def measure(self, wide: bool) -> list[Share]:
        shares: list[Share] = []
        for own in self.variables:
            if own.rounds:
                shares.append(own.secant(own.previous_gradient, wide))
                continue
            value, buffers, share = own.value, own.buffers, own.layout.share
            metric = None if own.metric is None else _grid(own).values(own.metric, value)
            if isinstance(metric, float):
                metric = array(value.real.new_full([1 + value.is_complex()], metric))
            sums = native.kernels.secant(
                *(native.is_double(value.dtype), array(value), array(buffers["previous"])),
                *(array(own.gradient), array(buffers["previous_gradient"]), metric, wide),
                native.threads(),
            )[:5]
            shares.append(sums if share == 1 else [share * total for total in sums])
        return shares


def _grid(own: Variable) -> Grid:
    return grid_of(own.value.shape[1:] if own.is_field else own.value.shape, own.value.dtype)


class FusedBlock(KernelBlock):
    """Stencil terms on one grid, with a box and an L1 penalty on each variable at most."""

    fused = has_one_pass = is_all_kernels = True

    def __init__(self, variables: list[Variable], terms: list[Term]) -> None:
        """Raises `NoKernel` unless the block is of that kind."""
        super().__init__(variables, terms)
        grid: Grid | None = _grid(variables[0])
        self._stencils = []
        for term in self.dual_terms:
            if term.kernel is None or not term.is_stencil or grid is None:
                raise NoKernel
            self._stencils.append(term.kernel.stencil)
            grid = grid.joined(term.kernel.stencil.grid)
        if grid is None or any(_grid(own)[:2] != grid[:2] for own in variables):
            raise NoKernel
        self._grid, self._grid_for_kernels = grid, grid.for_kernels()
        self._forms = [
            stencil.form(grid, [variables.index(own) for own in term.variables])
            for stencil, term in zip(self._stencils, self.dual_terms, strict=True)
        ]
        self._proxes = [_EntrywiseProx(own, self.shrinkage_duals.get(own)) for own in variables]
        self._is_double = native.is_double(variables[0].value.dtype)
        self._share = variables[0].layout.share
        self._scratch: dict[object, Tensor] = {}
        self._tau = 0.0  # of the last sweep

    def _working(self, key: object, like: Tensor) -> Tensor:
        if key not in self._scratch:
            self._scratch[key] = Space.of(like).zeros()
        return self._scratch[key]

    def _variables(self, tau: float, *, has_points: bool) -> tuple[Any, ...]:
        described = []
        for own, prox in zip(self.variables, self._proxes, strict=True):
            value, buffers = own.value, own.buffers
            point = array(self._working(own, value)) if has_points else None
            gradient = None if own.is_field else array(own.gradient)
            lead = array(buffers["lead"]) if "lead" in buffers else None
            described.append((
                *(value.numel() // self._grid.shape.numel(), point, gradient),
                *(array(value), array(buffers["previous"]), array(buffers["previous_gradient"])),
                *(lead, own.rate * tau, prox.for_kernels(self._grid)),
            ))  # fmt: skip
        return tuple(described)

    def _terms(self, sigma: float, ages: range | None = None) -> tuple[Any, ...]:
        described = []
        for term, stencil, form in zip(self.dual_terms, self._stencils, self._forms, strict=True):
            dual = term.duals[0]
            y = dual.buffers[""]
            own = (*stencil.term(form, y, term.scale * sigma, dual.metric), array(y))
            if ages is not None:
                held = dual.buffers.get("ahead")
                ahead = array(self._working(dual, y) if held is None else held)
                own += (ahead if ages.start else None, ahead)
            described.append(own)
        return tuple(described)

    def _job(self, variables: tuple[Any, ...], terms: tuple[Any, ...]) -> tuple[Any, ...]:
        return self._grid_for_kernels, variables, terms, native.threads()

    def primal_dual(
        self, tau: float, sigma: float, theta: float, pulled: Primal | None = None
    ) -> None:
        """`pulled` is the gradient plus the pull of other terms, if there are any."""
        variables = self._variables(tau, has_points=False)
        if pulled is not None:
            pairs = zip(variables, self.variables, strict=True)
            variables = tuple((*rest, array(pulled[own])) for rest, own in pairs)
        job = self._job(variables, self._terms(sigma))
        native.kernels.primal_dual(self._is_double, job, theta)

    def _is_anisotropic_tv(self) -> bool:
        """Whether the prox is that of anisotropic TV alone, perhaps clipped to constant bounds."""
        if len(self._forms) != 1 or len(self.variables) > 1 or not self._grid.axes:
            return False
        return self._stencils[0].is_entrywise_l1 and self._proxes[0].is_uniform_box()

    def sweep(self, tau: float, ages: range, measure: bool = True) -> Share:
        sigma, self._tau = self.dual_step(tau), tau
        job = self._job(self._variables(tau, has_points=True), self._terms(sigma, ages))
        is_anisotropic, axes = self._is_anisotropic_tv(), self._grid.axes
        is_exact = (
            is_anisotropic and len(axes) == self._stencils[0].components == 1 and not axes[0][1]
        )
        if is_exact:
            native.kernels.solve_lines(self._is_double, job)
        else:
            momenta = tuple(map(accuracy.dual_momentum, ages)) if self.duals else ()
            native.kernels.sweep(self._is_double, job, momenta)
        if not measure:
            return ()
        found = native.kernels.prox_sums(self._is_double, job)
        is_slow = len(ages) >= _SWEEPS_A_LEVELLING and ages.stop >= 4 * _SWEEPS_A_LEVELLING
        if is_anisotropic and is_slow and not is_exact and not self.variables[0].proximals:
            found = self._levelled(job, found)
        sums = [0.0 if is_exact else found[0], *found[1:5], found[5] * sigma]
        return sums if self._share == 1 else [total * self._share for total in sums]

    def _levelled(self, job: tuple[Any, ...], sums: Sequence[float]) -> Sequence[float]:
        """Make the point flat wherever the dual says that it should be, if that narrows the gap."""
        point = self._scratch[self.variables[0]]
        rippled = point.clone()
        added = native.kernels.level_regions(self._is_double, job)
        gap, *others = native.kernels.prox_sums(self._is_double, job)
        if gap + added < sums[0]:
            return gap + added, *others
        point.copy_(rippled)
        return sums

    def proximal_points(self) -> Primal:
        return {own: self._scratch[own] for own in self.variables}

    def extrapolate(self, momentum: float) -> None:
        job = self._job(self._variables(self._tau, has_points=True), ())
        native.kernels.extrapolate(self._is_double, job, momentum)


class PartlyFusedBlock(KernelBlock):
    """Terms that are no stencils go first; then one pass does the rest of a primal-dual step."""

    has_one_pass = True

    def __init__(self, variables: list[Variable], terms: list[Term]) -> None:
        """Raises `NoKernel` unless the rest make a `FusedBlock`."""
        super().__init__(variables, terms)
        stencils = [term for term in terms if term.shrinks or (term.kernel and term.is_stencil)]
        self._fused = FusedBlock(variables, stencils)
        self._others = Block(variables, [term for term in terms if term not in stencils])

    def primal_dual(self, tau: float, sigma: float, theta: float) -> None:
        others = self._others
        work = {own: self._fused._working(own, own.value) for own in self.variables}
        for own, x_tilde in work.items():
            torch.lerp(own.previous, own.value, 1 + theta, out=x_tilde)
        ys = others.ascend(others.ys(), work, sigma)
        pulls = others.pulled(ys, {})
        pulled = {own: torch.add(own.gradient, pulls.pop(own, 0), out=work[own]) for own in work}
        self._fused.primal_dual(tau, sigma, theta, pulled)
        for dual, y in zip(others.duals, ys, strict=True):
            dual.value.copy_(y)


class _EntrywiseProx:
    """A variable's box and L1 threshold, read afresh at each call."""

    def __init__(self, variable: Variable, dual: Any) -> None:
        """Raises `NoKernel` if its prox is any other."""
        self._variable, self._dual = variable, dual
        self._box: Any = None
        self._threshold: tuple[Any, float] | None = None
        for part in variable.proximals:
            inner, factor = part.regularizer._unscaled()
            if type(inner) in (Box, NonNegative) and part is variable.constraint:
                self._box = inner
            elif type(inner) is L1 and self._threshold is None and not variable.value.is_complex():
                self._threshold = inner, factor
            else:
                raise NoKernel

    def is_uniform_box(self) -> bool:
        return self._threshold is None and (self._box is None or not self._box._tensors())

    def for_kernels(self, grid: Grid) -> tuple[Any, ...]:
        own, box = self._variable, self._box
        metric = 1.0 if own.metric is None else grid.values(own.metric, own.value)
        low, high, threshold = -math.inf, math.inf, 0.0
        if box is not None:
            low, high = grid.values(box.low, own.value), grid.values(box.high, own.value)
        if self._threshold is not None:
            threshold = grid.values(self._threshold[0].weight, own.value, self._threshold[1])
        return metric, low, high, threshold, None if self._dual is None else array(self._dual.value)


def fuse(variables: list[Variable], terms: list[Term]) -> tuple[Block, str]:
    """The quickest block for these parts, and what in it has no kernel, if anything."""
    for own in variables:
        if not own.value.is_cpu:
            return plain_block(variables, terms), f"it is on device {own.space.device}, not the CPU"
        if not native.accepts(own.value) or own.space.dtype != variables[0].space.dtype:
            return plain_block(
                variables, terms
            ), native.absence or "its tensors are not all of one kind"
    lacks = [_give_kernel(term) for term in terms]
    with suppress(NoKernel):
        return FusedBlock(variables, terms), ""
    block = KernelBlock(variables, terms)
    with suppress(NoKernel):
        block = PartlyFusedBlock(variables, terms)
    lacks += [
        f"it has no kernel for {part.regularizer._signature()} as a prox"
        for own in variables
        for part in own.proximals
        if type(part.regularizer._unscaled()[0]) not in (Box, NonNegative, L1)
    ]
    lack = next(filter(None, lacks), "")
    block.fused = not lack
    return block, lack


def _give_kernel(term: Term) -> str:
    try:
        term.kernel = TermKernel(term)
    except NoKernel as error:
        return str(error)
    has_own = term.is_stencil or type(term.module) is Wavelet
    return "" if has_own else f"it has no kernel for {term.module._signature()}"
