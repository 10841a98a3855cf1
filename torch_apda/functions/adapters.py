"""Regularizers made from other things: shifted ones, plain functions, and PyProximal's."""

import inspect
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_apda.functions.base import Data, Regularizer, Setting
from torch_apda.functions.indicators import within_rounding

ProxMap = Callable[[Tensor, float], Tensor]


class Shifted(Regularizer):
    """`g(x - shift)`. `Shifted(L1(1.0), observed)` is the L1 distance to the data."""

    shift = Setting(signed=True)

    def __init__(self, regularizer: Any, shift: Data) -> None:
        self._inner = as_regularizer(regularizer)
        self.shift = shift

    def value(self, x: Tensor) -> Tensor:
        value = self._inner.value(x - self._like("shift", x))
        if self._is_set():  # rounding is relative to x, not to x - shift
            return torch.where(within_rounding(x, self.project(x)), 0.0, value)
        return value

    def prox(self, x: Tensor, step: float) -> Tensor:
        shift = self._like("shift", x)
        return shift + self._inner.prox(x - shift, step)

    def prox_conjugate(self, y: Tensor, step: float) -> Tensor:
        return self._inner.prox_conjugate(y - step * self._like("shift", y), step)

    def project(self, x: Tensor) -> Tensor:
        centred = x - self._like("shift", x)
        projected = self._inner.project(centred)
        return torch.where(projected == centred, x, projected + self._like("shift", x))

    def check(self, x: Tensor) -> None:
        super().check(x)
        self._inner.check(x)

    def _gap(self, x: Tensor, y: Tensor, touch: Tensor) -> Tensor:
        shift = self._like("shift", x)
        return self._inner._gap(x - shift, y, touch - shift)

    def _is_set(self) -> bool:
        return self._inner._is_set()

    def _couples(self, axis: int, ndim: int) -> bool:
        return self._inner._couples(axis, ndim)

    def _signature(self) -> str:
        return f"Shifted({self._inner._signature()})"

    def _parts(self) -> list[Regularizer]:
        return [self, *self._inner._parts()]

    def _mapped(self, ndim: int, convert: Callable[[Tensor], Tensor]) -> Self:
        return super()._mapped(ndim, convert)._with("_inner", self._inner._mapped(ndim, convert))


class Prox(Regularizer):
    """A regularizer from functions: `prox(x, step)` or `prox_conjugate(y, step)`, and `value(x)`.

    `value` may be left out; the optimizer's `penalty()` then cannot be read.
    """

    def __init__(
        self,
        prox: ProxMap | None = None,
        value: Callable[[Tensor], Any] | None = None,
        *,
        prox_conjugate: ProxMap | None = None,
    ) -> None:
        if not callable(prox) and not callable(prox_conjugate):
            raise TypeError("Prox needs a function prox(x, step) or prox_conjugate(y, step).")
        self._prox, self._value, self._prox_conjugate = prox, value, prox_conjugate

    # The functions get copies, since a prox is often written to work in place.
    def value(self, x: Tensor) -> Tensor:
        if self._value is None:
            return super().value(x)
        return torch.as_tensor(self._value(x), dtype=x.dtype.to_real(), device=x.device)

    def prox(self, x: Tensor, step: float) -> Tensor:
        return super().prox(x, step) if self._prox is None else self._prox(x.clone(), step)

    def prox_conjugate(self, y: Tensor, step: float) -> Tensor:
        if self._prox_conjugate is None:
            return super().prox_conjugate(y, step)
        return self._prox_conjugate(y.clone(), step)


class _PyProximal(Regularizer):
    """A `pyproximal.ProxOperator`, which works on flat NumPy arrays."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def value(self, x: Tensor) -> Tensor:
        value = self._function(self._flat(x))
        if isinstance(value, bool | np.bool_):  # indicators answer whether x is in the set
            value = 0.0 if value else math.inf
        return torch.tensor(float(np.real(value)), dtype=x.dtype.to_real(), device=x.device)

    def prox(self, x: Tensor, step: float) -> Tensor:
        return torch.tensor(self._function.prox(self._flat(x), step)).to(x).reshape(x.shape)

    def _flat(self, x: Tensor) -> np.ndarray:
        if x.requires_grad and torch.is_grad_enabled():
            raise TypeError("Autograd cannot pass through a PyProximal function. Use Prox instead.")
        return x.numpy(force=True).flatten()

    def _signature(self) -> str:
        return f"pyproximal.{type(self._function).__name__}"


def as_regularizer(source: Any) -> Regularizer:
    """Accept a `Regularizer`, a PyProximal function, an object with a prox, or a prox itself."""
    if isinstance(source, Regularizer):
        return source
    if isinstance(source, type):
        raise TypeError(f"Pass an instance, such as {source.__name__}(...), not the class.")
    if hasattr(source, "proxdual"):
        return _PyProximal(source)
    if hasattr(source, "prox") or hasattr(source, "prox_conjugate"):
        value = getattr(source, "value", source if callable(source) else None)
        conjugate = getattr(source, "prox_conjugate", None)
        return Prox(getattr(source, "prox", None), value, prox_conjugate=conjugate)
    if not isinstance(source, torch.nn.Module) and _needs_two_arguments(source):
        return Prox(source)
    raise TypeError(
        f"{source!r} is not a regularizer: it has no prox. Use one such as L1(weight), or wrap "
        "your own as Prox(prox, value), where prox(x, step) is the proximal map."
    )


def _needs_two_arguments(function: Any) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(parameter.default is parameter.empty for parameter in parameters) == 2
