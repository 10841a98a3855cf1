"""A penalty's value as a term of the loss: by one kernel each way, where there is one."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_apda import native
from torch_apda.functions.base import Regularizer
from torch_apda.operators.base import LinearOperator, as_tuple, is_plain
from torch_apda.operators.gradient import Gradient
from torch_apda.operators.stencil import NoKernel, Stencil, grid_of
from torch_apda.utils.numbers import working_dtype


def loss_term(
    operator: LinearOperator, parts: Sequence[Regularizer], inputs: Sequence[Tensor]
) -> Tensor:
    x, regularizer = inputs[0], parts[0]
    if type(operator) is not Gradient or len(parts) > 1 or not _kernels_may_see(x):
        return _plainly(operator, parts, inputs)
    if x.ndim < -operator._spatial_axes[0] or any(w.requires_grad for w in regularizer._tensors()):
        return _plainly(operator, parts, inputs)
    regularizer._check_shapes(x.detach().expand(operator.ndim, *x.shape))
    try:
        stencil = Stencil(operator, regularizer, grid_of(x.shape, x.dtype))
    except NoKernel:
        return _plainly(operator, parts, inputs)
    return _Fused.apply(x, stencil, lambda own: _plainly(operator, parts, [own]))


def _kernels_may_see(x: Tensor) -> bool:
    return native.accepts(x) and is_plain(x.detach()) and not torch.jit.is_tracing()


def _plainly(
    operator: LinearOperator, parts: Sequence[Regularizer], inputs: Sequence[Tensor]
) -> Tensor:
    images = as_tuple(operator(*inputs))
    if len(parts) not in (1, len(images)):
        raise ValueError(
            f"The operator returns {len(images)} tensor(s), but the penalty has {len(parts)} "
            "regularizers. Give one, or one for each."
        )
    values = []
    for index, image in enumerate(images):
        part = parts[index % len(parts)]
        if not torch.compiler.is_compiling():
            part._check_shapes(image)
        values.append(part.value(image.to(working_dtype(image.dtype))))
    return sum(values[1:], values[0])


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, stencil: Stencil, plainly: Any) -> Tensor:
        y = x.new_empty(*stencil.leading_shape, *x.shape) if context.needs_input_grad[0] else None
        value = stencil.run(native.kernels.penalty, [x], [y])
        context.save_for_backward(x, y)
        context.stencil, context.plainly = stencil, plainly
        return torch.tensor(value, dtype=x.dtype.to_real(), device=x.device)

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None, None]:
        x, y = context.saved_tensors
        if torch.is_grad_enabled():  # a second derivative is wanted
            return (
                torch.autograd.grad(context.plainly(x), x, outer, create_graph=True)[0],
                None,
                None,
            )
        gradient = torch.empty(x.shape, dtype=x.dtype, device=x.device)
        context.stencil.run(native.kernels.adjoint, [gradient], [y])
        return gradient * outer, None, None
