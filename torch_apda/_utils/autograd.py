"""What code that goes round autograd must ask it, and tell it."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

_P = ParamSpec("_P")
_R = TypeVar("_R")

_TRACERS = [getattr(torch._C._TorchDispatchModeKey, key) for key in ("FAKE", "PROXY", "FUNCTIONAL")]


def is_compiling() -> bool:
    """Whether this very code is being compiled; `torch.compiler`'s test is true in all threads."""
    return torch.compiler.is_dynamo_compiling()


def uncompiled(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Keep `torch.compile` out of a function, without importing the compiler as `disable` does."""

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        return (torch.compiler.disable(function) if is_compiling() else function)(*args, **kwargs)

    return call


def is_traced() -> bool:
    """Whether this thread's operations are being made into a graph."""
    if is_compiling() or torch.jit.is_tracing():
        return True
    if torch._C._dispatch_tls_is_dispatch_key_included(torch._C.DispatchKey.PreDispatch):
        return True
    return _has_dispatch_mode() and any(map(torch._C._get_dispatch_mode, _TRACERS))


def _has_dispatch_mode() -> bool:
    return torch._C._len_torch_dispatch_stack() > 0


def may_keep() -> bool:
    """What a tracer or a transform makes must not outlive it."""
    return not (is_traced() or torch._C._are_functorch_transforms_active())


def is_untransformed(x: Tensor) -> bool:
    """Whether no tracer and no part of autograd must see what is done to `x`."""
    if not may_keep():
        return False
    is_recorded = x.requires_grad and torch.is_grad_enabled()
    has_tangent = torch.autograd.forward_ad._current_level >= 0
    has_memory = torch._C._has_storage(x) and not x._is_zerotensor()  # none if batched
    return has_memory and not is_recorded and not has_tangent


def is_plain(x: Tensor) -> bool:
    """Whether nothing records or transforms what is done to `x`, so that shortcuts are safe."""
    return is_untransformed(x) and type(x) in (Tensor, nn.Parameter) and not _has_dispatch_mode()


def in_domain(x: Tensor, dtype: torch.dtype) -> Tensor:
    """An adjoint's result in the input's dtype: a real input sees only the real part."""
    return (x.real if x.is_complex() and not dtype.is_complex else x).to(dtype)


def graph_nodes(outputs: Iterable[Any]) -> Iterator[Any]:
    """Those of autograd's graph that lead to these tensors, each once."""
    pending = [x.grad_fn for x in outputs]
    seen = {None}
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending += (other for other, _ in node.next_functions)
            yield node


def is_custom(node: Any) -> bool:
    """Whether it is that of a `torch.autograd.Function`, or of compiled code."""
    return hasattr(node, "_forward_cls")


class _KnownAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, forward: Any, adjoint: Any) -> Tensor:
        return forward(x)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.linear_maps, context.dtype = inputs[1:], inputs[0].dtype

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], x: Tensor, *maps: Any) -> tuple[Tensor, int]:
        return torch.stack([apply_with_adjoint(part, *maps) for part in x.unbind(axes[0])]), 0

    @staticmethod
    def backward(context: Any, y: Tensor) -> tuple[Tensor, None, None]:
        return (
            in_domain(apply_with_adjoint(y, *context.linear_maps[::-1]), context.dtype),
            None,
            None,
        )

    @staticmethod
    def jvp(context: Any, tangent: Tensor, *_: Any) -> Tensor:
        return apply_with_adjoint(tangent, *context.linear_maps)


def apply_with_adjoint(x: Tensor, forward: Any, adjoint: Any) -> Tensor:
    """Return `forward(x)`, telling autograd that its backward pass is `adjoint`."""
    return _KnownAdjoint.apply(x, forward, adjoint)
