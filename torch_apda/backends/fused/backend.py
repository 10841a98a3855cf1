"""A back end with kernels, and a penalty on those kernels as a term of the loss."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_apda.backends.fused.grid import Grid, GridTerm, NoKernel
from torch_apda.backends.fused.passes import TermPasses
from torch_apda.backends.plain import Backend, Updates
from torch_apda.functions import Regularizer
from torch_apda.model import Stencil, Term, Variable
from torch_apda.utils import is_plain

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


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

    def _is_plain(self, x: Tensor) -> bool:
        return is_plain(x)

    def _absence(self, device: torch.device) -> str:
        """Why the device has no kernels; empty if it has."""
        raise NotImplementedError

    def _loss_passes(self, term: GridTerm, x: Tensor, has_gradient: bool) -> TermPasses:
        """Raises `NoKernel` if there are none."""
        raise NotImplementedError

    def updates(self, variables: Sequence[Variable], terms: Sequence[Term]) -> Updates:
        if len({variable.space.dtype for variable in variables}) > 1:
            return super().updates(variables, terms)
        return self._updates(variables, terms)

    def loss_term(
        self, x: Tensor, stencil: Stencil, regularizer: Regularizer, plain: Callable[..., Tensor]
    ) -> Tensor:
        unscaled, _ = regularizer._without_factor()
        learns_weight = any(weight.requires_grad for weight in unscaled._tensors())
        if learns_weight or not self._is_plain(x.detach()):
            return plain(x)
        output = x.detach().expand(*stencil.component_shape, *x.shape)
        unscaled._check_shapes(output)
        has_gradient = x.requires_grad and torch.is_grad_enabled()
        try:
            passes = self._loss_passes(GridTerm(stencil, regularizer, Grid.of(x)), x, has_gradient)
        except NoKernel:
            return plain(x)
        if not has_gradient:
            return passes.loss(x.detach(), None)
        return _LossTerm.apply(x, passes, output.shape, plain, self._is_plain)


class _LossTerm(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, passes: TermPasses, shape: Any, *functions: Any) -> Tensor:
        y = x.new_empty(shape)
        context.save_for_backward(x, y)
        context.passes, context.functions = passes, functions
        return passes.loss(x, y)

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None, None, None, None]:
        (x, y), (plain, can_read) = context.saved_tensors, context.functions
        if torch.is_grad_enabled():  # a second derivative is wanted
            alias = x.view_as(x)  # or the hooks on x would run here too
            (gradient,) = torch.autograd.grad(plain(alias), alias, outer, create_graph=True)
        elif can_read(y) and can_read(outer):
            (gradient,) = context.passes.adjoint(y, [x], outer)
        else:  # only the backward pass is traced or transformed
            gradient = torch.func.grad(plain)(x.detach()) * outer
        return gradient, None, None, None, None
