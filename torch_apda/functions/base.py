"""What every regularizer and constraint provides: a value and a proximal map.

The shape of a weight, a bound or a shift follows one rule in every penalty.

A tensor broadcasts against the image, as in any PyTorch operation. Where entries share a length, as
a pixel's channels do, it has size 1 on those axes, or leaves them out. An operator such as the
gradient puts axes of components in front of the image's; only a tensor with more axes than the
image reaches them.
"""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from torch_apda._utils import (
    Shape,
    as_tensor,
    inner,
    is_our_class,
    placed,
    squared_norm,
)
from torch_apda._utils.numbers import TensorMap

Data = float | Tensor
Touch = Callable[[], Tensor]  # gives the point at which a dual variable is a subgradient
StepSize = Any  # a float; for the library's own functions also a tensor, constant where they couple

# A prox step this small only projects onto the domain, yet is safe to divide by in float32.
_NEGLIGIBLE_STEP = 1e-12


def broadcasts(shape: Shape, target: Shape) -> bool:
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size == 1 or size == wanted for size, wanted in sizes)


def one_for_each_group(data: Tensor, shape: Shape, grouped: Shape, component_axes: int) -> Tensor:
    """`data`, ready to broadcast against a `shape` whose entries share lengths along `grouped`.

    If it fits both with the grouped axes and without them, its number of axes decides.
    """
    missing = len(shape) - len(grouped) - data.ndim
    if not data.ndim or missing < 0:
        return data
    sizes = [1] * missing + list(data.shape)
    for axis in grouped:
        sizes.insert(axis, 1)
    lengths = [1 if axis in grouped else size for axis, size in enumerate(shape)]
    if data.ndim >= len(shape) - component_axes:
        keeps_grouped_axes = is_constant_along(data, grouped, len(shape))
    else:
        keeps_grouped_axes = broadcasts(data.shape, lengths) and not broadcasts(sizes, lengths)
    return data if keeps_grouped_axes else data.reshape(sizes)


def is_constant_along(data: Tensor, axes: Shape, ndim: int) -> bool:
    """Whether it has size 1 on these axes of an argument with `ndim` of them."""
    return all(ndim - axis > data.ndim or data.shape[axis - ndim] == 1 for axis in axes)


def check_fits(label: str, data: Tensor, x: Tensor) -> None:
    if not broadcasts(data.shape, x.shape):
        raise ValueError(
            f"{label}, taken with shape {tuple(data.shape)}, does not broadcast to its "
            f"argument's shape {tuple(x.shape)}. Reshape it, with size 1 on the axes where it is "
            "constant."
        )
    if data.device != x.device and data.device.type != "cpu":
        raise ValueError(
            f"{label} is on device {data.device}, but its argument is on {x.device}. "
            "Move it with .to(device)."
        )
    if data.is_complex() and not x.is_complex():
        raise TypeError(f"{label} is complex, but its argument has the real dtype {x.dtype}.")


class Setting:
    """An attribute that holds a number or a tensor, and is checked whenever it is assigned."""

    def __init__(self, *, signed: bool = False, infinite: bool = False, cure: str = "") -> None:
        self._signed, self._infinite = signed, infinite
        self._cure = cure or "A negative one is not convex. Pass values of at least 0."

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    if TYPE_CHECKING:  # with none, Python reads the instance's entry, which compilers can follow

        def __get__(self, instance: Any, owner: type | None = None) -> Any: ...

    def __set__(self, instance: "Regularizer", value: Any) -> None:
        if not isinstance(value, Tensor):
            value = self._converted(instance, value)
        self.check(instance, value)
        old, instance.__dict__[self.name] = instance.__dict__.get(self.name), value
        # One weight for another, as a schedule sets them, is read live and needs no new set-up.
        if self._signed or not (isinstance(old, float) and isinstance(value, float)):
            instance.revision += 1

    def check(self, instance: "Regularizer", value: Data) -> None:
        label = instance._label_of(self.name)
        values = as_tensor(value).detach()
        if values.is_meta:
            return
        if values.isnan().any() or not (self._infinite or values.isfinite().all()):
            raise ValueError(f"{label} must be finite, but holds NaN or infinity.")
        if not self._signed and (values.is_complex() or (values < 0).any()):
            raise ValueError(f"{label} must be real and non-negative. {self._cure}")

    def _converted(self, instance: "Regularizer", value: Any) -> Data:
        try:
            tensor = as_tensor(value)
        except TypeError as error:
            raise TypeError(
                f"{instance._label_of(self.name)} must be a number or a tensor, got {value!r}."
            ) from error
        return tensor if tensor.ndim or tensor.is_complex() else float(tensor)


class Regularizer:
    r"""The base class of the convex functions and sets that an optimizer applies by their prox.

    .. math:: \operatorname{prox}(x, t) = \arg\min_u \; t \, g(u) + \tfrac12 \|u - x\|^2

    Calling a regularizer gives its value. A set has the value 0 inside and infinity outside, so its
    prox is a projection. Weights, bounds and shifts are attributes, which you may assign or edit in
    place between steps.

    To write your own, define `value`, and either `prox` or `prox_conjugate`. Moreau's identity
    supplies the other.

    Example:
        >>> import torch, torch_apda as ta
        >>> class Ridge(ta.Regularizer):
        ...     def value(self, x):
        ...         return x.square().sum() / 2
        ...
        ...     def prox(self, x, step):
        ...         return x / (1 + step)
        >>> Ridge().prox_conjugate(torch.tensor([4.0]), 1.0)
        tensor([2.])
    """

    revision = 0  # counts assignments to settings, so that optimizers notice them
    _component_axes = 0  # that its penalty's operator puts in front of the image's
    _is_set = False
    _is_smooth = False
    _has_entrywise_formula = False
    _cure_for_complex = ""  # unless it takes complex numbers
    _written_as = ""  # the argument that its setting came from, if another object has made it
    _is_pinning = False  # whether infinite weights hold some entries at zero

    def __call__(self, x: Tensor) -> Tensor:
        return self.value(x)

    def value(self, x: Tensor) -> Tensor:
        """Return `g(x)` as a tensor with one element."""
        raise NotImplementedError(
            f"{type(self).__name__} gives no value. Define value(x), or pass value= to Prox."
        )

    def prox(self, x: Tensor, step: StepSize) -> Tensor:
        """Return the `u` that minimises `step * g(u) + |u - x|^2 / 2`."""
        self._require("prox_conjugate")
        return x - step * self.prox_conjugate(x / step, 1 / step)

    def prox_conjugate(self, y: Tensor, step: StepSize) -> Tensor:
        """Return the prox of `step` times the convex conjugate of `g`, at `y`."""
        self._require("prox")
        return y - step * self.prox(y / step, 1 / step)

    def project(self, x: Tensor) -> Tensor:
        """Return the nearest point at which `g` is finite."""
        return self.prox(x, _NEGLIGIBLE_STEP)

    def check(self, x: Tensor) -> None:
        """Raise if the function cannot act on tensors with the shape, dtype and device of `x`."""
        for setting in self._settings():
            setting.check(self, getattr(self, setting.name))
        self._check_shapes(x)

    def _check_shapes(self, x: Tensor) -> None:
        """The part of `check` that reads no values, and so never waits for a device."""
        if x.is_complex() and self._cure_for_complex:
            raise TypeError(
                f"{type(self).__name__} needs real numbers, but its argument is complex. "
                f"{self._cure_for_complex}"
            )
        for setting in self._settings():
            data = self._aligned(setting.name, x.shape)
            if isinstance(data, Tensor):
                check_fits(self._label_of(setting.name), data, x)

    def _label_of(self, setting: str) -> str:
        return self._written_as or f"{type(self).__name__}'s {setting}"

    def _require(self, method: str) -> None:
        if getattr(type(self), method) is getattr(Regularizer, method):
            raise TypeError(
                f"{type(self).__name__} has no proximal map. "
                "Define prox(x, step) or prox_conjugate(y, step)."
            )

    def _gap(self, x: Tensor, y: Tensor, touch: Touch) -> Tensor:
        """The Fenchel gap `g(x) + g*(y) - <x, y>`, given that `y` is a subgradient at `touch()`."""
        point = touch()
        try:
            gap = self.value(x) - self.value(point) - inner(y, x - point)
        except NotImplementedError:
            return gap_by_distance(x, y, point)
        return torch.where(gap.isfinite(), gap, gap_by_distance(x, y, point))

    def _is_foreign(self) -> bool:
        """Whether any of its code is the user's, or another library's."""
        return type(self) is Regularizer or not is_our_class(self)

    def _is_costly(self) -> bool:
        """Whether its prox may take as long as a gradient."""
        return self._is_foreign()

    def _without_factor(self) -> tuple["Regularizer", float]:
        """The function that this is a multiple of, and the factor."""
        return self, 1.0

    def _coupled_axes(self, ndim: int) -> list[int]:
        foreign = self._is_foreign()
        return [axis for axis in range(ndim) if foreign or self._couples(axis, ndim)]

    def _is_entrywise(self) -> bool:
        """Whether each entry has a prox of its own, whatever the shape."""
        return self._has_entrywise_formula and not self._is_foreign()

    def _step_for(self, step: StepSize, ndim: int) -> StepSize:
        """An entrywise `step` that is constant where the function couples, in a form it takes."""
        if not isinstance(step, Tensor):
            return step
        for axis in self._coupled_axes(ndim):
            if axis - ndim >= -step.ndim:
                step = step.narrow(axis - ndim, 0, 1)
        return float(step) if self._is_foreign() else step

    def _finite_value(self, x: Tensor) -> Tensor:
        """The value, less the infinity that a pinned entry adds until it has reached zero."""
        return self.value(x)

    def _has_domain(self) -> bool:
        """Whether its prox confines its argument, though it is no set."""
        return self._is_pinning

    def _couples(self, axis: int, ndim: int) -> bool:
        """Whether entries that differ along `axis` affect each other's prox."""
        return not self._is_entrywise()

    def _signature(self) -> str:
        """What a checkpoint must agree on. Weights are left out: they may change in a run."""
        return type(self).__name__

    def _parts(self) -> list["Regularizer"]:
        return [self]

    def _settings(self) -> list[Setting]:
        items = {k: x for owner in reversed(type(self).__mro__) for k, x in vars(owner).items()}
        return [item for item in items.values() if isinstance(item, Setting)]

    def _tensors(self) -> list[Tensor]:
        values = (getattr(self, setting.name) for setting in self._settings())
        return [value for value in values if isinstance(value, Tensor)]

    def _aligned(self, name: str, shape: Shape) -> Data:
        """The setting, shaped to broadcast against an argument of that shape."""
        return getattr(self, name)

    def _like(self, name: str, x: Tensor) -> Data:
        """The setting, ready to combine with `x` without changing its precision."""
        data = self._aligned(name, x.shape)
        if not isinstance(data, Tensor):
            return data
        return placed(data, (x if data.is_complex() else x.real).dtype, x.device)

    def _with(self, name: str, value: Any) -> Self:
        """A copy with one attribute replaced, unchecked."""
        changed = copy.copy(self)
        vars(changed)[name] = value
        return changed

    def _mapped(self, shape: Shape, convert: TensorMap) -> Self:
        """A copy with `convert` applied to each tensor setting."""
        mapped = self
        for setting in self._settings():
            data = self._aligned(setting.name, shape)
            if isinstance(data, Tensor):
                mapped = mapped._with(setting.name, convert(data))
        return mapped

    def __repr__(self) -> str:
        shown = []
        for setting in self._settings():
            data = getattr(self, setting.name)
            text = f"<tensor {tuple(data.shape)}>" if isinstance(data, Tensor) else f"{data:g}"
            shown.append(f"{setting.name}={text}")
        return f"{type(self).__name__}({', '.join(shown)})"


def gap_by_distance(x: Tensor, y: Tensor, touch: Tensor) -> Tensor:
    """A stand-in for the gap where the value is infinite or unknown: an exact penalty."""
    return (squared_norm(y) * squared_norm(x - touch)).sqrt()
