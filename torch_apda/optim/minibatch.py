"""`stochastic=True`: both gradients of `L_k` on one batch, and damping of the noise.

The damping is heuristic. The gradient and `L_k` are averaged over steps, and each entry's step is
shortened by the fourth root of its gradient's mean square: halfway to Adam's scaling.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torch_apda._numbers import squared_modulus
from torch_apda.functions.indicators import Box
from torch_apda.operators.bound import random_state_kept
from torch_apda.problem.block import Block
from torch_apda.problem.problem import Problem
from torch_apda.problem.variable import Variable
from torch_apda.stepsize import Secant

BUFFERS = ("mean_gradient", "mean_square")

_GRADIENT_RATE = 0.1
_SLOW_RATE = 0.01
_SQUARE_FLOOR = 0.01  # of the mean square over all entries; smaller gradients get the full step


@contextmanager
def _buffers_kept() -> Iterator[None]:
    """Undo changes to the buffers of the modules that run, such as batch-norm statistics."""
    saved: dict[nn.Module, list[tuple[str, Tensor, Tensor]]] = {}
    thread = threading.get_ident()

    def save(called: nn.Module, _: Any) -> None:
        if torch.compiler.is_compiling() or threading.get_ident() != thread or called in saved:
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
def _leftover_gradient(params: list[Tensor]) -> Iterator[list[Tensor]]:
    """If `backward` adds to a gradient from before the block, collect whether that is non-zero."""
    found: list[Tensor] = []
    param = next((own for own in params if own.requires_grad and own.grad is not None), None)
    if param is None or param.grad is None:
        yield found
        return
    before, version = param.grad, param.grad._version

    def look(_: Tensor) -> None:
        if param.grad is before and before._version == version:
            found.append(before.to_dense().any())

    with param.register_hook(look):
        yield found


def replay(problem: Problem, closure: Callable[[], Any], progress: Any) -> dict[Tensor, Tensor]:
    """Return the closure's gradients at the last point, by parameter, and leave no other trace.

    The real call that follows draws the same random numbers, and so the same dropout masks.
    """
    variables = [
        own
        for block in problem.blocks
        for own in block.variables
        if block.counters["started"] and not own.is_field
    ]
    params = list(problem.state)
    gradients = [param.grad for param in params]
    current = [own.memory.clone() for own in variables]
    try:
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = None if gradient is None else gradient.detach().clone()
        for own in variables:
            if own.parameter.requires_grad and own.group["lr"]:
                own.memory.copy_(own.previous)
        torch.clear_autocast_cache()
        devices = [param.device for param in params]
        with (
            random_state_kept(devices),
            _buffers_kept(),
            _leftover_gradient([] if progress.warned else params) as leftover,
            torch.enable_grad(),
        ):
            closure()
        if any(leftover):
            warnings.warn(
                "The closure adds to gradients from outside it, so stochastic=True sees only part "
                "of the curvature, and its steps are too long. Call zero_grad() and run every "
                "micro-batch inside the closure. If n batches must accumulate outside it, as with "
                "Lightning's accumulate_grad_batches, pass lr=1/n.",
                RuntimeWarning,
                stacklevel=2,
            )
            progress.warned = True
        # Copied, because DDP may reuse a gradient's memory in the next backward pass.
        return {param: param.grad.detach().clone() for param in params if param.grad is not None}
    finally:
        for own, values in zip(variables, current, strict=True):
            own.memory.copy_(values)
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = gradient
        torch.clear_autocast_cache()


def _metric(variable: Variable, mean_square: float) -> Tensor | None:
    """Each entry's share of the step. Only under a box does that keep the step feasible."""
    separable = variable.constraint is None or isinstance(variable.constraint, Box)
    if not mean_square or variable.is_field or not separable:
        return None
    return (1 + variable.buffers["mean_square"].real / (_SQUARE_FLOOR * mean_square)) ** -0.25


def secants(
    blocks: list[Block], replayed: dict[Tensor, Tensor], mean_square: float
) -> list[Tensor]:
    """This rank's shares of `Secant`, from two gradients on one batch."""
    shares = []
    for block in blocks:
        for own in block.variables:
            earlier = None if own.is_field else replayed.get(own.parameter)
            if earlier is None:
                earlier = own.gradient
            else:
                earlier = own.layout.local(earlier).to_dense().to(own.value.dtype)
            shares.append(own.secant(earlier, _metric(own, mean_square)))
    return shares


def average(
    progress: Any, problem: Problem, blocks: list[Block], secant: Secant, smoothness: float
) -> None:
    """Replace the gradients and `L_k` with running means."""
    rate = max(1 / progress.age, _SLOW_RATE)
    progress.smoothness += rate * (smoothness - progress.smoothness)
    progress.mean_square += rate * (secant.slope / problem.entries - progress.mean_square)
    for block in blocks:
        for own in block.variables:
            squares = squared_modulus(own.gradient).to(own.gradient.dtype)
            own.buffers["mean_square"].lerp_(squares, rate)
            own.gradient = own.buffers["mean_gradient"].lerp_(own.gradient, _GRADIENT_RATE)


def rescale_step(blocks: list[Block], mean_square: float) -> None:
    for block in blocks:
        for own in block.variables:
            metric = _metric(own, mean_square)
            if metric is not None:
                shortened = torch.lerp(own.previous, own.value, metric.to(own.value.dtype))
                own.value.copy_(own.prox(shortened, 0) if own.rate else shortened)
