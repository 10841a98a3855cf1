"""Gradients and full precision for our own use, whatever mode the caller is in."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only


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


def is_autocasting(device_type: str) -> bool:
    return torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type)


def without_autocast(device_type: str) -> AbstractContextManager[Any]:
    is_on = is_autocasting(device_type)
    return torch.autocast(device_type, enabled=False) if is_on else nullcontext()
