"""Blocks that run on the fused kernels, and the test of which blocks can."""

import functools
import math
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_apda import sweeps
from torch_apda.functions.base import Data
from torch_apda.functions.indicators import Box, NonNegative
from torch_apda.functions.norms import L1, L21
from torch_apda.kernels import are_disabled, grid
from torch_apda.operators.base import Identity
from torch_apda.operators.gradient import Gradient
from torch_apda.problem.block import Block
from torch_apda.problem.term import Term
from torch_apda.problem.variable import Variable


class _Stencil(NamedTuple):
    spacing: tuple[float, ...] = ()
    grouping: int = grid.SEPARATE
    channel_axis: int | None = None
    radius: Data = 0.0


def _stencil(term: Term, shape: torch.Size) -> _Stencil | str:
    module, (dual, *_) = term.module, term.duals
    regularizer = dual.regularizer
    if type(module) is Identity and type(regularizer) is L1:
        return _Stencil(radius=regularizer.weight)
    if type(module) is not Gradient or module.boundary != "neumann" or module.ndim > 3:
        return "it needs L1 alone, or a non-periodic Gradient in 1 to 3 dimensions"
    if type(regularizer) is not L1 and type(regularizer) is not L21:
        return "with Gradient it needs L1 or L21"
    radius = regularizer._aligned("weight", len(shape) + 1)
    if isinstance(radius, Tensor) and radius.ndim > len(shape):
        if radius.shape[0] > 1:
            return "the weight differs by direction"
        radius = radius[0]
    axes = regularizer._axes(len(shape) + 1) if isinstance(regularizer, L21) else ()
    if axes in [(), (0,)]:
        return _Stencil(module.spacing, grid.ISOTROPIC if axes else grid.SEPARATE, None, radius)
    if len(axes) == 2 and axes[0] == 0 and axes[1] <= len(shape) - module.ndim:
        return _Stencil(module.spacing, grid.COUPLED, axes[1] - 1, radius)
    return "L21 must act on the gradient's components, and one channel axis at most"


def fuse(block: Block) -> "FusedBlock | str":
    """The block on fused kernels, or the reason that they do not apply."""
    variable = block.variables[0]
    if are_disabled():
        return "NUMBA_DISABLE_JIT is set"
    if len(block.variables) > 1 or len(block.terms) > 1:
        return "it has several penalties, or shares one with another tensor"
    if variable.space.device.type != "cpu":
        return f"it is on device {variable.space.device}, not the CPU"
    if variable.space.dtype not in (torch.float32, torch.float64):
        return f"its dtype is {variable.space.dtype}, not float32 or float64"
    if variable.constraint is not None and type(variable.constraint) not in (Box, NonNegative):
        return "its constraint is not a Box or NonNegative"
    stencil = _stencil(block.terms[0], variable.value.shape) if block.terms else _Stencil()
    if isinstance(stencil, str):
        return stencil
    if variable.layout.axis is not None and not block.closed_form:
        return "it is sharded, and its step must exchange data with other ranks"
    return FusedBlock(variable, block.terms, stencil)


def _flat(x: Tensor) -> np.ndarray:
    return x.numpy(force=True).ravel()


class FusedBlock(Block):
    """One variable with one TV or L1 term at most, and a box at most."""

    fused = True

    def __init__(self, variable: Variable, terms: list[Term], stencil: _Stencil) -> None:
        super().__init__([variable], terms)
        self._variable, self._size = variable, variable.value.numel()
        self._x, self._previous = _flat(variable.value), _flat(variable.previous)
        self._previous_gradient = _flat(variable.previous_gradient)
        self._y = _flat(self.duals[0].value) if terms else self._x[:0]
        self._scale = terms[0].scale if terms else 1.0
        box = variable.constraint
        bounds = (box.low, box.high) if isinstance(box, Box) else (-math.inf, math.inf)
        limits = [self._limit(data) for data in (stencil.radius, *bounds)]
        self._grid = grid.make_grid(variable.value.shape, *stencil[:3], limits)
        if "lead" in variable.buffers:
            self._lead = _flat(variable.buffers["lead"])
            self._ahead = _flat(self.duals[0].buffers["ahead"]) if terms else self._y
            self._point = _flat(torch.empty_like(variable.value))
            self._sums = np.empty((self._grid.cells, 6))

    def _limit(self, data: Data) -> np.ndarray:
        value = self._variable.value
        if not isinstance(data, Tensor):
            return _flat(value.new_tensor(data, dtype=torch.float64).to(value))
        source = data.detach()
        limit = (
            source.to(value.dtype).expand(value.shape) if source.numel() > 1 else source.to(value)
        )
        limit = limit.contiguous()
        if limit.data_ptr() != source.data_ptr():
            self.copied_limits.append((source, source.clone()))
        return _flat(limit)

    @functools.cached_property
    def _kernels(self) -> ModuleType:
        from torch_apda.kernels import entries  # importing Numba takes a moment

        return entries

    def _run(self, kernel: object, *arguments: object) -> tuple[float, ...]:
        return self._kernels.run(kernel, self._size, *arguments)

    def measure(self) -> tuple[float, ...]:
        arrays = self._x, self._previous, _flat(self._variable.gradient), self._previous_gradient
        sums, share = self._run(self._kernels.measure, *arrays), self._share
        return sums if share == 1 else tuple(share * total for total in sums)

    def primal_dual(self, tau: float, sigma: float, theta: float) -> None:
        gradient = _flat(self._variable.gradient)
        arrays = self._x, self._previous, gradient, self._previous_gradient, self._y
        steps = self._variable.rate * tau, self._scale * sigma, theta
        self._run(self._kernels.primal_dual, self._grid, arrays, steps)

    def _sweep(self, steps: sweeps.Steps, budget: sweeps.Budget) -> tuple[float, ...]:
        gradient = _flat(self._variable.gradient)
        arrays = self._x, gradient, self._lead, self._point, self._y, self._ahead
        steps = steps[0], self._scale * steps[1], steps[2], steps[3]
        *sums, dual_size, done = self._run(
            self._kernels.prox, self._grid, arrays, self._sums, steps, budget
        )
        return *sums, dual_size / self._scale, done

    def extrapolate(self, momentum: float) -> None:
        gradient = _flat(self._variable.gradient)
        arrays = self._x, self._previous, gradient, self._previous_gradient, self._point, self._lead
        self._run(self._kernels.extrapolate, self._grid, arrays, momentum)
