"""The gradient at the last point, on the present batch."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torch_apda.problem import Problem
from torch_apda.utils import is_compiling, random_state_kept


@contextmanager
def _buffers_kept() -> Iterator[None]:
    """Undo changes to the buffers of the modules that run, such as batch-norm statistics."""
    saved: dict[nn.Module, list[tuple[str, Tensor, Tensor]]] = {}
    thread = threading.get_ident()

    def save(called: nn.Module, _: Any) -> None:
        if is_compiling() or threading.get_ident() != thread or called in saved:
            return
        for module in called.modules():
            if module not in saved:
                named = module.named_buffers(recurse=False) if module.training else ()
                dense = [(name, x) for name, x in named if x.layout is torch.strided]
                saved[module] = [(name, x, x.detach().clone()) for name, x in dense]

    with warnings.catch_warnings(), nn.modules.module.register_module_forward_pre_hook(save):
        warnings.filterwarnings("ignore", r"Using `torch.compile\(module\)` when there are global")
        try:
            yield
        finally:
            for module, buffers in saved.items():
                for name, buffer, values in buffers:
                    # Batch norm does not bump versions, so neither does this.
                    if buffer.shape == values.shape:
                        buffer.data.copy_(values)
                        setattr(module, name, buffer)


@contextmanager
def outside_gradient(params: list[Tensor]) -> Iterator[list[Tensor]]:
    """If a gradient from before the block is added to or kept, collect whether it is non-zero."""
    found: list[Tensor] = []
    param = next((p for p in params if p.requires_grad and p.grad is not None), None)
    if param is None or param.grad is None:
        yield found
        return
    before, version = param.grad, param.grad._version

    def look(_: Tensor) -> None:
        if param.grad is before and before._version == version:
            found.append(before.to_dense().any())

    with param.register_hook(look):
        yield found
    look(before)


def replay(
    problem: Problem, closure: Callable[[], Any], *, watch: bool
) -> tuple[dict[Tensor, Tensor], bool]:
    """Return the closure's gradients at the last point, by parameter, and leave no other trace.

    The real call that follows draws the same random numbers, and so the same dropout masks. With
    `watch`, the second result says whether the closure adds to gradients from outside it.
    """
    variables, params = problem.started_parameters(), list(problem.state)
    gradients = [param.grad for param in params]
    current = [variable.memory.clone() for variable in variables]
    try:
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = None if gradient is None else gradient.detach().clone()
        for variable in variables:
            if variable.parameter.requires_grad and variable.group["lr"]:
                variable.memory.copy_(variable.previous)
        torch.clear_autocast_cache()
        devices = [param.device for param in params]
        with (
            random_state_kept(devices),
            _buffers_kept(),
            outside_gradient(params if watch else []) as leftover,
            torch.enable_grad(),
        ):
            closure()
        # Copied, because DDP may reuse a gradient's memory in the next backward pass.
        found = {param: param.grad.detach().clone() for param in params if param.grad is not None}
        return found, any(leftover)
    finally:
        for variable, values in zip(variables, current, strict=True):
            variable.memory.copy_(values)
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = gradient
        torch.clear_autocast_cache()
