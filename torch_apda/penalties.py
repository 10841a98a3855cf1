"""Penalties: an operator bound to a regularizer, and the ready ones, TV and TGV."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_apda._numbers import checked_flag, checked_number
from torch_apda.functions.adapters import as_regularizer
from torch_apda.functions.base import Data, Regularizer
from torch_apda.functions.norms import L1, L21
from torch_apda.operators.adapters import as_operator
from torch_apda.operators.base import LinearOperator
from torch_apda.operators.gradient import Gradient, GradientMinusField, SymmetrizedGradient


class Summand(NamedTuple):
    """One `g(A x)` of a penalty. `inputs` slices its parameters, followed by its own fields."""

    operator: LinearOperator
    regularizers: tuple[Regularizer, ...]
    inputs: slice = slice(None)


class Penalty:
    """The term `regularizer(operator(x))`.

    It applies to each parameter of its group in turn. With `params`, it applies once, as
    `operator(*params)`. If the operator returns a tuple, the regularizer acts on each part, or is
    itself a tuple with one regularizer a part. `operator_norm` is a known bound on the norm.
    """

    def __init__(
        self,
        operator: Any,
        regularizer: Any,
        *,
        params: Tensor | Iterable[Tensor] | None = None,
        operator_norm: float | None = None,
    ) -> None:
        linear = as_operator(operator)
        if regularizer is None:
            raise ValueError(
                "An operator needs a regularizer, such as L1(weight), to act on its output."
            )
        parts = regularizer if isinstance(regularizer, tuple | list) else [regularizer]
        self._summands = [Summand(linear, tuple(map(as_regularizer, parts)))]
        self._params = None
        if params is not None:
            self._params = (params,) if isinstance(params, Tensor) else tuple(params)
            if not self._params or not all(isinstance(param, Tensor) for param in self._params):
                raise TypeError("A penalty's params must be a tensor or several tensors.")
        self._norm = (
            None if operator_norm is None else checked_number("operator_norm", operator_norm)
        )

    @property
    def operator(self) -> LinearOperator:
        return self._summands[0].operator

    @property
    def regularizer(self) -> Any:
        parts = self._summands[0].regularizers
        return parts[0] if len(parts) == 1 else parts

    @property
    def weight(self) -> Data:
        """The regularizer's weight. It can be assigned between steps."""
        return self.regularizer.weight

    @weight.setter
    def weight(self, weight: Data) -> None:
        if not hasattr(self.regularizer, "weight"):
            raise AttributeError(f"{self.regularizer!r} has no weight to set.")
        self.regularizer.weight = weight

    def _with_norm(self, operator_norm: float) -> "Penalty":
        bounded = copy.copy(self)
        bounded._norm = checked_number("operator_norm", operator_norm)
        return bounded

    def _check_shapes(self, shapes: Sequence[Sequence[int]]) -> None:
        """Raise if the penalty cannot act on parameters of these shapes."""

    def _field_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        """The auxiliary variables that the optimizer must hold for a parameter of `shape`."""
        return []

    def _signature(self) -> str:
        return " + ".join(
            f"{'/'.join(part._signature() for part in summand.regularizers)} of "
            f"{summand.operator._signature()}"
            for summand in self._summands
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._signature()})"


class _Variation(Penalty):
    """What TV and TGV share: a gradient, and a channel axis in front of the spatial ones."""

    _gradient: Gradient
    _channel_dim: int | None

    def _channel_axes(self, added: int) -> tuple[int, ...]:
        """The channel axis, after an operator has put `added` axes in front."""
        axis = self._channel_dim
        if axis is not None and not isinstance(axis, int):
            raise TypeError(f"channel_dim must be an axis or None, got {axis!r}.")
        return () if axis is None else (axis + added if axis >= 0 else axis,)

    def _check_shapes(self, shapes: Sequence[Sequence[int]]) -> None:
        if len(shapes) > 1:
            raise ValueError(f"{type(self).__name__} takes one tensor. Make one for each.")
        axis, ndim, spatial = self._channel_dim, len(shapes[0]), self._gradient.ndim
        if axis is not None and not 0 <= (axis + ndim if axis < 0 else axis) < ndim - spatial:
            raise ValueError(
                f"channel_dim={axis} must name an axis before the last {spatial} of shape "
                f"{tuple(shapes[0])}. For channels stored last, optimise x.movedim(-1, 0) instead."
            )


class TV(_Variation):
    """Total variation: `weight` times the sum of the gradient's lengths over the last `ndim` axes.

    `isotropic=False` sums each direction's absolute difference instead. `channel_dim` names an
    axis of `x` whose channels share one length, so that colour edges stay aligned. `boundary` and
    `spacing` are those of `Gradient`.
    """

    def __init__(
        self,
        weight: Data,
        ndim: int = 2,
        *,
        isotropic: bool = True,
        channel_dim: int | None = None,
        boundary: str = "neumann",
        spacing: float | Sequence[float] = 1.0,
        params: Tensor | None = None,
    ) -> None:
        self._gradient = gradient = Gradient(ndim, boundary=boundary, spacing=spacing)
        self._channel_dim = channel_dim
        axes = (0,) * checked_flag("isotropic", isotropic) + self._channel_axes(1)
        super().__init__(gradient, L21(weight, axes) if axes else L1(weight), params=params)


class TGV(_Variation):
    """Second-order total generalised variation, which keeps edges without making staircases.

    It is the least `weight * |grad x - w| + second_weight * |E w|` over vector fields `w`,
    with `E` the symmetrised gradient and `|.|` the sum of lengths. The optimizer holds `w`.
    `second_weight` starts at twice `weight` unless given. The other options are those of `TV`.
    """

    def __init__(
        self,
        weight: Data,
        second_weight: Data | None = None,
        *,
        ndim: int = 2,
        channel_dim: int | None = None,
        boundary: str = "neumann",
        spacing: float | Sequence[float] = 1.0,
        params: Tensor | None = None,
    ) -> None:
        self._gradient = gradient = Gradient(ndim, boundary=boundary, spacing=spacing)
        self._channel_dim = channel_dim
        # The field is held in the units of x, so that the steps do not depend on the spacing.
        field_scale = 1 / min(gradient.spacing)
        first = L21(weight, (0, *self._channel_axes(1)))
        second = L21(
            2 * first.weight if second_weight is None else second_weight,
            (0, 1, *self._channel_axes(2)),
        )
        super().__init__(GradientMinusField(gradient, field_scale), first, params=params)
        symmetrized = SymmetrizedGradient(gradient, field_scale)
        self._summands.append(Summand(symmetrized, (second,), slice(1, None)))

    @property
    def second_weight(self) -> Data:
        return self._summands[1].regularizers[0].weight  # type: ignore[attr-defined]

    @second_weight.setter
    def second_weight(self, weight: Data) -> None:
        self._summands[1].regularizers[0].weight = weight  # type: ignore[attr-defined]

    def _field_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        return [(self._gradient.ndim, *shape)]
