"""Gradients and full precision for our own use, whatever mode the caller is in."""

from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torch_apda._utils.autograd import is_compiling

_MATMULS = ("cuda", "matmul"), ("mkldnn", "matmul")
_SWITCHES = *_MATMULS, ("mkldnn", "conv"), ("cuda", "conv")
_precision = torch._C._get_fp32_precision_getter  # the public attributes take six times as long
_set_precision = torch._C._set_fp32_precision_setter


class _OrdinaryCopies(TorchFunctionMode):
    """Autograd cannot save tensors made in inference mode, such as a validation batch."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        writes_or_inspects = name.endswith("_") or name in ("is_inference", "data_ptr")
        if torch.is_grad_enabled() and (name in _OPERATORS or not writes_or_inspects):
            args, kwargs = tree_map_only(Tensor, _ordinary, (args, kwargs))
        return function(*args, **(kwargs or {}))


_OPERATORS = {
    f"__{side}{name}__" for side in ("", "r") for name in ("mul", "matmul", "truediv", "div", "pow")
} | {"__getitem__"}


def _ordinary(x: Tensor) -> Tensor:
    return x.clone() if x.is_inference() else x


@contextmanager
def recording_gradients() -> Iterator[None]:
    """Leave inference mode, which `torch.enable_grad` alone does not."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), _OrdinaryCopies():
        yield


def _is_autocasting(device_type: str) -> bool:
    return torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type)


def _allows_tf32(device_types: Collection[str]) -> bool:
    """cuDNN does by default. That concerns only a user's operator, and only on a GPU."""
    switches = _SWITCHES if "cuda" in device_types else _SWITCHES[:-1]
    return any(_precision(*switch) in ("tf32", "bf16") for switch in switches)


def is_coarse(device_types: Collection[str]) -> bool:
    """Whether `full_precision` has anything to do. Asking costs less than entering it."""
    return any(map(_is_autocasting, device_types)) or _allows_tf32(device_types)


def full_precision(*device_types: str) -> AbstractContextManager[Any]:
    """Switch off autocast and TF32. A graph that is being compiled can switch only autocast."""
    if is_compiling():
        return torch.autocast(device_types[0], enabled=False)
    return _switched_off(device_types) if is_coarse(device_types) else nullcontext()


@contextmanager
def _switched_off(device_types: Collection[str]) -> Iterator[None]:
    with ExitStack() as stack, without_tf32(*device_types):
        for kind in filter(_is_autocasting, device_types):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


@contextmanager
def without_tf32(*device_types: str) -> Iterator[None]:
    """The switches belong to the process, so other threads get full precision meanwhile too."""
    with ExitStack() as stack:
        if _allows_tf32(device_types):
            _switch_off_older_flag(stack)
            # A switch that only follows a wider one is left alone, so that it goes on following.
            for switch in (("generic", "all"), ("cuda", "all"), ("mkldnn", "all"), *_SWITCHES):
                if (precision := _precision(*switch)) != "ieee":
                    stack.callback(_set_precision, *switch, precision)
                    _set_precision(*switch, "ieee")
        yield


def _switch_off_older_flag(stack: ExitStack) -> None:
    """Reading `allow_tf32`, as a user's operator may, raises if it contradicts the switches."""
    with suppress(RuntimeError):  # it contradicts them already
        if (precision := torch.get_float32_matmul_precision()) != "highest":
            for switch in _MATMULS:
                stack.callback(_set_precision, *switch, _precision(*switch))
            stack.callback(torch.set_float32_matmul_precision, precision)
            torch.set_float32_matmul_precision("highest")
