"""A gradient that autograd can differentiate again, and a check that it does so rightly.

A custom `autograd.Function` whose backward pass leaves PyTorch is taken for a constant, silently.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_apda._utils import graph_nodes, is_custom
from torch_apda._utils.numbers import TensorMap

Loss = TensorMap

_STEP = 4e-3  # of each entry: about the cube root of single precision's rounding
_MARGIN = 4.0  # over the disagreement of the finite differences themselves
_CURE = (
    "differentiable_solve needs the loss's second derivative, so it must be twice differentiable "
    "by autograd. Write it in torch operations. For a linear map in PyLops, or in NumPy as a "
    "SciPy LinearOperator, call torch_apda.Compose(operator) in the loss."
)


def differentiable_gradient(loss: Loss, x: Tensor) -> Tensor:
    """Raises if a backward pass on the way drops its input from the graph."""
    value = loss(x)
    nodes = filter(is_custom, graph_nodes([value]))
    handles = [node.register_hook(partial(_refuse_a_cut, node.name())) for node in nodes]
    try:
        return torch.autograd.grad(value, x, create_graph=True)[0]
    finally:
        for handle in handles:
            handle.remove()


def check_hessian(loss: Loss, x: Tensor, direction: Tensor, product: Tensor) -> None:
    """Raise if finite differences agree with each other, and not with autograd's `product`."""

    def gradient_at(step: float) -> Tensor:
        point = torch.add(x.detach(), direction, alpha=step).requires_grad_()
        return torch.autograd.grad(loss(point), point)[0]

    here = gradient_at(0.0)
    near, *others = ((gradient_at(h) - here) / h for h in (_STEP / 4, _STEP, -_STEP))
    unit = near.abs().max()  # keeps the squares in range
    error, *doubts = (((near - other) / unit).norm() for other in (product, *others))
    doubt, size = _MARGIN * sum(doubts), (near / unit).norm()
    if doubt < size and error > doubt + _STEP * size:
        raise ValueError(f"Autograd's second derivative of the loss is wrong. {_CURE}")


def _refuse_a_cut(name: str, results: Sequence[Any], given: Sequence[Any]) -> None:
    found = [x for x in results if x is not None and x.any()]
    is_cut = any(x.grad_fn is None or x.grad_fn.name().endswith("Error") for x in found)
    if is_cut and any(x is not None and x.requires_grad for x in given):
        raise ValueError(f"Autograd cannot differentiate {name}, a backward pass. {_CURE}")
