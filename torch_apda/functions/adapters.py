"""Regularizers made from other things: shifted ones, plain functions, and other libraries'.

A prox that is not ours is checked once, so that a broken one cannot spoil a step.
"""

import inspect
import itertools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_apda._utils import Shape, as_tensor, random_state_kept, same_axes, squared_norm
from torch_apda._utils.numbers import TensorMap
from torch_apda.functions.base import Data, Regularizer, Setting, StepSize, Touch
from torch_apda.functions.indicators import within_rounding

ProxMap = Callable[[Tensor, float], Tensor]

_SLACK = 0.05  # generous, since many a prox is itself an iterative solver
_STEPS = (0.25, 4.0)


class _Wrapper(Regularizer):
    """A function made from another, whose structure it shares."""

    _inner: Regularizer

    def check(self, x: Tensor) -> None:
        super().check(x)
        self._inner.check(x)

    @property
    def _is_set(self) -> bool:  # type: ignore[override]
        return self._inner._is_set

    def _has_domain(self) -> bool:
        return self._inner._has_domain()

    def _is_foreign(self) -> bool:
        return super()._is_foreign() or self._inner._is_foreign()

    def _is_costly(self) -> bool:
        return self._is_foreign() or self._inner._is_costly()

    def _is_entrywise(self) -> bool:
        return self._inner._is_entrywise() and not self._is_foreign()

    def _couples(self, axis: int, ndim: int) -> bool:
        return self._inner._couples(axis, ndim)

    def _parts(self) -> list[Regularizer]:
        return [self, *self._inner._parts()]

    def _mapped(self, shape: Shape, convert: TensorMap) -> Self:
        return super()._mapped(shape, convert)._with("_inner", self._inner._mapped(shape, convert))


class Shifted(_Wrapper):
    r"""Another regularizer or set, with its centre moved.

    .. math:: g(x - \text{shift})

    Args:
        regularizer: The function `g`.
        shift: A number, or a tensor that broadcasts against `x`.

    Raises:
        ValueError: If `shift` is not finite.

    Example:
        >>> import torch, torch_apda as ta
        >>> distance = ta.Shifted(ta.L1(1.0), torch.tensor([1.0, 2.0]))
        >>> distance(torch.zeros(2))
        tensor(3.)
    """

    shift = Setting(signed=True)

    def __init__(self, regularizer: Any, shift: Data) -> None:
        self._inner = as_regularizer(regularizer)
        self.shift = shift

    def value(self, x: Tensor) -> Tensor:
        value = self._inner.value(x - self._like("shift", x))
        if self._is_set:  # rounding is relative to x, not to x - shift
            return torch.where(within_rounding(x, self.project(x)), 0.0, value)
        return value

    def prox(self, x: Tensor, step: StepSize) -> Tensor:
        shift = self._like("shift", x)
        return shift + self._inner.prox(x - shift, step)

    def prox_conjugate(self, y: Tensor, step: StepSize) -> Tensor:
        return self._inner.prox_conjugate(y - step * self._like("shift", y), step)

    def project(self, x: Tensor) -> Tensor:
        centred = x - self._like("shift", x)
        projected = self._inner.project(centred)
        return torch.where(projected == centred, x, projected + self._like("shift", x))

    def _gap(self, x: Tensor, y: Tensor, touch: Touch) -> Tensor:
        shift = self._like("shift", x)
        return self._inner._gap(x - shift, y, lambda: touch() - shift)

    def _finite_value(self, x: Tensor) -> Tensor:
        return self._inner._finite_value(x - self._like("shift", x))

    def _signature(self) -> str:
        return f"Shifted({self._inner._signature()})"


class Scaled(_Wrapper):
    """`factor * g(x)`, for a mean in place of a sum. It follows later changes to `g`."""

    def __init__(self, regularizer: Regularizer, factor: float) -> None:
        self._inner, self._factor = regularizer, factor

    def value(self, x: Tensor) -> Tensor:
        return self._inner.value(x) * self._factor

    def _finite_value(self, x: Tensor) -> Tensor:
        return self._inner._finite_value(x) * self._factor

    def prox(self, x: Tensor, step: StepSize) -> Tensor:
        return self._inner.prox(x, step * self._factor)

    def prox_conjugate(self, y: Tensor, step: StepSize) -> Tensor:
        return self._inner.prox_conjugate(y / self._factor, step / self._factor) * self._factor

    def project(self, x: Tensor) -> Tensor:
        return self._inner.project(x)

    def _gap(self, x: Tensor, y: Tensor, touch: Touch) -> Tensor:
        return self._inner._gap(x, y / self._factor, touch) * self._factor

    def _without_factor(self) -> tuple[Regularizer, float]:
        return self._inner, self._factor


class Prox(Regularizer):
    """A regularizer of your own, made from functions. `Regularizer` defines the prox.

    An optimizer tries the functions once on random input. It refuses a prox that contradicts its
    value, or that ignores its step without being a projection.

    Args:
        prox: The function `prox(x, step)`.
        value: The function `value(x)`. Without it, `optimizer.penalty()` cannot be read.
        prox_conjugate: The prox of the convex conjugate, as `prox_conjugate(y, step)`. It may be
            given in place of `prox`.

    Raises:
        TypeError: If neither `prox` nor `prox_conjugate` is a function.

    Example:
        >>> import torch, torch_apda as ta
        >>> lasso = ta.Prox(lambda x, step: x - x.clamp(-step, step), lambda x: x.abs().sum())
        >>> lasso.prox(torch.tensor([3.0, 0.5]), 1.0)
        tensor([2., 0.])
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

    def _is_foreign(self) -> bool:
        return True

    def __repr__(self) -> str:
        function = self._prox or self._prox_conjugate
        return f"{type(self).__name__}({getattr(function, '__qualname__', function)})"

    # The functions get copies, since a prox is often written to work in place.
    def value(self, x: Tensor) -> Tensor:
        if self._value is None:
            return super().value(x)
        return torch.as_tensor(self._value(x), dtype=x.dtype.to_real(), device=x.device)

    def prox(self, x: Tensor, step: StepSize) -> Tensor:
        return super().prox(x, step) if self._prox is None else self._prox(x.clone(), step)

    def prox_conjugate(self, y: Tensor, step: StepSize) -> Tensor:
        if self._prox_conjugate is None:
            return super().prox_conjugate(y, step)
        return self._prox_conjugate(y.clone(), step)


class _DeepInverse(Prox):
    """A DeepInverse prior or potential: its step is the keyword `gamma`; its value is by image."""

    def __init__(self, potential: Any) -> None:
        self._potential = potential
        is_explicit = getattr(potential, "explicit_prior", True)
        super().__init__(self._its_prox, self._its_value if is_explicit else None)

    def _its_prox(self, x: Tensor, step: float) -> Tensor:
        """Some have a further factor on the step, `ths`, which their value lacks."""
        has_factor = "ths" in inspect.signature(self._potential.prox).parameters
        return self._potential.prox(x, gamma=step, **({"ths": 1.0} if has_factor else {}))

    def _its_value(self, x: Tensor) -> Tensor:
        return self._potential(x).sum()

    def _signature(self) -> str:
        return "Prox"

    def __repr__(self) -> str:
        return type(self._potential).__name__


class _PyProximal(Regularizer):
    """A `pyproximal.ProxOperator`. Most take flat NumPy arrays; some go by the array's axes."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def value(self, x: Tensor) -> Tensor:
        try:
            value = self._call(self._function, x, size=1)
        except ValueError as error:  # some have a prox, and no value, for an array with axes
            raise NotImplementedError(str(error)) from error
        if value.dtype == bool:  # indicators answer whether x is in the set
            value = np.where(value, 0.0, math.inf)
        return torch.tensor(float(value.real.item()), dtype=x.dtype.to_real(), device=x.device)

    def prox(self, x: Tensor, step: StepSize) -> Tensor:
        found = as_tensor(self._call(self._function.prox, x, step, size=x.numel()))
        return found.to(x.dtype).to(x.device).reshape(x.shape)

    def check(self, x: Tensor) -> None:
        """Flattening must not hide that the function was made for other axes."""
        for part, name in itertools.product(_wrapped_in(self._function), ("dims", "dim")):
            declared = getattr(part, name, None)
            if isinstance(declared, tuple | list) and not same_axes(declared, x.shape):
                raise ValueError(
                    f"{self!r} has {name}={tuple(declared)}, but its argument has shape "
                    f"{tuple(x.shape)}. Build it for that shape."
                )

    def _call(self, function: Any, x: Tensor, *arguments: float, size: int) -> NDArray:
        """On the flat array, which is the library's convention; if that fails, on its axes."""
        if x.requires_grad and torch.is_grad_enabled():
            raise TypeError("Autograd cannot pass through a PyProximal function. Use Prox instead.")
        array, cause = x.numpy(force=True), "it returns another number of entries"
        sums_columns = any(
            _is_from(f, "pyproximal", "L21_plus_L1") for f in _wrapped_in(self._function)
        )
        for shape in [array.shape] if sums_columns else [(array.size,), array.shape]:
            try:
                found = np.asarray(function(array.reshape(shape).copy(), *arguments))
            except (ValueError, IndexError, TypeError) as error:
                cause = str(error)
            else:
                if found.size == size:
                    return found
        raise ValueError(
            f"{self!r} takes an array of shape {array.shape} neither flat nor with its axes: "
            f"{cause}. Build it for that shape."
        )

    def _is_foreign(self) -> bool:
        return True

    def _signature(self) -> str:
        return f"pyproximal.{type(self._function).__name__}"

    def __repr__(self) -> str:
        names = (type(part).__name__ for part in _wrapped_in(self._function))
        return f"pyproximal.{max(names, key=lambda name: name[0] != '_').lstrip('_')}"


def _wrapped_in(function: Any) -> list[Any]:
    """It, and any functions that it scales, shifts or chains."""
    parts = [getattr(function, name, None) for name in ("f", "g")]
    inner = [x for part in parts if hasattr(part, "proxdual") for x in _wrapped_in(part)]
    return [function, *inner]


def _is_from(source: Any, package: str, name: str) -> bool:
    kinds = type(source).__mro__
    return any(k.__name__ == name and k.__module__.startswith(f"{package}.") for k in kinds)


def as_regularizer(source: Any) -> Regularizer:
    """Accept a `Regularizer`, another library's function, an object with a prox, or a prox."""
    if isinstance(source, Regularizer):
        return source
    if isinstance(source, type):
        raise TypeError(f"Pass an instance, such as {source.__name__}(...), not the class.")
    if hasattr(source, "_summands"):
        raise TypeError(
            f"{source!r} is a whole penalty, and no regularizer or constraint. Pass it as the "
            "optimizer's second argument, or among its penalties."
        )
    if hasattr(source, "proxdual"):
        return _PyProximal(source)
    if _is_from(source, "deepinv", "DataFidelity") or _is_from(source, "deepinv", "Distance"):
        raise TypeError(
            f"{type(source).__name__} is a data term, which needs measurements. Put it in the "
            "loss, or wrap it as Prox(lambda x, step: term.prox(x, y, physics, gamma=step))."
        )
    if _is_from(source, "deepinv", "PnP") or _is_from(source, "deepinv", "RED"):
        raise TypeError(
            f"{type(source).__name__} needs a noise level, and has no objective by which to judge "
            "a step. Run plug-and-play with a fixed step size, as FISTA([x], regularizer=Prox("
            "lambda v, step: v.lerp(prior.denoiser(v, sigma), step / (step + 1 / weight))), "
            "tau=1 / L), where L bounds the loss's curvature. That calls the denoiser once a "
            "step, and you may change sigma between steps."
        )
    if _is_from(source, "deepinv", "Potential"):
        return _DeepInverse(source)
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


def vet(regularizer: Regularizer, random: Callable[[torch.Generator], Tensor]) -> Regularizer:
    """Return it if its prox behaves as that of a function does, on tensors drawn by `random`."""
    x = random(torch.Generator().manual_seed(0))
    with random_state_kept([x.device]):
        short, long = (_prox(regularizer, x, step) for step in _STEPS)
        _checked(regularizer, x, regularizer.prox_conjugate(x.clone(), 1.0))
        if _distance(short, long) <= 1e-6 * _distance(x, short):
            _check_projection(regularizer, x, short)
        else:
            _check_against_value(regularizer, x, {_STEPS[0]: short, _STEPS[1]: long})
    return regularizer


def _distance(a: Tensor, b: Tensor) -> float:
    return float(squared_norm(a - b)) ** 0.5


def _prox(regularizer: Regularizer, x: Tensor, step: float) -> Tensor:
    try:
        return _checked(regularizer, x, regularizer.prox(x.clone(), step))
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"The prox of {regularizer!r} failed on a tensor of shape {tuple(x.shape)} and dtype "
            f"{x.dtype}: {error}\nMake it fit the parameter, or the operator's output."
        ) from error


def _checked(regularizer: Regularizer, x: Tensor, result: Tensor) -> Tensor:
    form = x.shape, x.dtype, x.device
    if not isinstance(result, Tensor) or (result.shape, result.dtype, result.device) != form:
        raise ValueError(
            f"The prox of {regularizer!r} must return a tensor with the shape, dtype and device "
            f"of its argument ({tuple(x.shape)}, {x.dtype}, {x.device})."
        )
    if not result.isfinite().all():
        raise ValueError(f"The prox of {regularizer!r} returns NaN or infinity for finite input.")
    return result


def _check_projection(regularizer: Regularizer, x: Tensor, nearest: Tensor) -> None:
    """Only a projection may ignore its step, and a projection leaves its own result alone.

    A large weight also maps all to zero at both steps, so it is tried again at far larger scales.
    """
    for scale in (1.0, 1e3, 1e6):
        point = x * scale
        nearest = _prox(regularizer, point, _STEPS[0]) if scale > 1 else nearest
        moved = _distance(point, nearest)
        if _distance(nearest, _prox(regularizer, point, _STEPS[1])) > 1e-6 * moved:
            return
        again = _distance(nearest, _prox(regularizer, nearest, _STEPS[0]))
        if again > _SLACK * moved and again > 1e-5 * _distance(point, 0 * point):
            raise ValueError(
                f"The prox of {regularizer!r} ignores its step, and is no projection. It is "
                "called as prox(x, step): if yours takes the step by keyword, wrap it, as in "
                "Prox(lambda x, step: yours.prox(x, gamma=step))."
            )


def _check_against_value(regularizer: Regularizer, x: Tensor, points: dict[float, Tensor]) -> None:
    """No nearby point on the line to `x`, or towards the other result, may do much better."""
    for step, point in points.items():

        def objective(u: Tensor, step: float = step) -> float:
            return step * float(regularizer.value(u)) + float(squared_norm(u - x)) / 2

        try:
            reached = objective(point)
            rivals = [objective(_prox(regularizer, x, step * factor)) for factor in (1 / 3, 3)]
            gain = objective(x) - min(rivals)
        except NotImplementedError:
            return
        if reached - min(rivals) > _SLACK * gain + 1e-4 * abs(reached) and gain > 0:
            raise ValueError(
                f"The prox of {regularizer!r} does not match its value: prox(x, step) must "
                "minimise step * value(u) + |u - x|² / 2, and another step does better. Check "
                "that both use the same weight, or leave the value out."
            )
