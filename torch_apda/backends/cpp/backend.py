"""The C++ back end's side of the interface."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_apda.backends.base import Updates
from torch_apda.backends.cpp import extension, jobs
from torch_apda.backends.cpp.filters import CppFilters
from torch_apda.backends.cpp.passes import TermPasses
from torch_apda.backends.cpp.updates import CppUpdates
from torch_apda.backends.grid import Grid, GridTerm, NoKernel
from torch_apda.backends.plain import PlainBackend
from torch_apda.functions.base import Regularizer
from torch_apda.model.operator import Stencil
from torch_apda.model.term import Term
from torch_apda.model.variable import Variable
from torch_apda.utils.autograd import is_plain

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class CppBackend(PlainBackend):
    filters = CppFilters()

    def __init__(self) -> None:
        super().__init__("its tensors are not all of one kind")

    def refusal(self, x: Tensor) -> str:
        """Why the kernels cannot read a tensor like `x`; empty if they can."""
        if not x.is_cpu:
            return f"it is on device {x.device}, not the CPU"
        is_ordinary = type(x) in (Tensor, torch.nn.Parameter) and x.layout is torch.strided
        if not (is_ordinary and x.dtype in _DTYPES and x.numel()):
            return "it is no ordinary tensor of single or double precision"
        return "" if extension.are_present() else extension.absence

    def updates(self, variables: Sequence[Variable], terms: Sequence[Term]) -> Updates:
        if len({variable.space.dtype for variable in variables}) > 1:
            return super().updates(variables, terms)
        return CppUpdates(variables, terms)

    def squared_norm(self, x: Tensor) -> Tensor:
        if not x.is_contiguous():
            return super().squared_norm(x)
        job = jobs.Dot(extension.is_double(x.dtype), x, x, extension.threads())
        return torch.tensor([extension.kernels.dot(job)], dtype=torch.float64, device=x.device)

    def loss_term(
        self, x: Tensor, stencil: Stencil, regularizer: Regularizer, plain: Callable[..., Tensor]
    ) -> Tensor:
        learns_weight = any(weight.requires_grad for weight in regularizer._tensors())
        if learns_weight or not is_plain(x.detach()):
            return plain(x)
        output = x.detach().expand(*stencil.component_shape, *x.shape)
        regularizer._check_shapes(output)
        try:
            passes = TermPasses(GridTerm(stencil, regularizer, Grid.of(x)))
        except NoKernel:
            return plain(x)
        return _LossTerm.apply(x, passes, output.shape, plain)


class _LossTerm(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, passes: TermPasses, shape: Any, plain: Any) -> Tensor:
        y = x.new_empty(shape) if context.needs_input_grad[0] else None
        value = passes.penalty([x], subgradient=y)
        context.save_for_backward(x, y)
        context.passes, context.plain = passes, plain
        return torch.tensor(value, dtype=x.dtype.to_real(), device=x.device)

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None, None, None]:
        x, y = context.saved_tensors
        if torch.is_grad_enabled():  # a second derivative is wanted
            alias = x.view_as(x)  # or the hooks on x would run here too
            (gradient,) = torch.autograd.grad(context.plain(alias), alias, outer, create_graph=True)
        elif not is_plain(y):  # only the backward pass is traced or transformed
            gradient = torch.func.grad(context.plain)(x.detach()) * outer
        else:
            gradient = context.passes.adjoint(y, [x])[0] * outer
        return gradient, None, None, None
