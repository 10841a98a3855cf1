"""The ready penalties on an image's differences: TV, TGV and the Hessian's norm."""

from collections.abc import Sequence

from torch import Tensor

from torch_apda.functions import L1, L21, BoundedLengths, Data, Regularizer
from torch_apda.operators.differences import Differences, Numbers
from torch_apda.operators.gradient import (
    Gradient,
    GradientMinusField,
    SecondDifferences,
    SymmetrizedGradient,
)
from torch_apda.penalties.base import Penalty, Summand
from torch_apda.utils import checked_flag


def _channel_axes(differences: Differences, added: int) -> tuple[int, ...]:
    """The channel axis, after an operator has put `added` axes in front."""
    axis = differences.channel_dim
    return () if axis is None else (axis + added if axis >= 0 else axis,)


class _Variation(Penalty):
    _differences: Differences

    def _summands_for(self, shapes: Sequence[Sequence[int]]) -> list[Summand]:
        if len(shapes) != 1:
            raise ValueError(f"{type(self).__name__} takes one tensor. Make one for each.")
        self._differences._spatial_axes(len(shapes[0]))
        return super()._summands_for(shapes)


class TV(_Variation):
    """Total variation."""

    def __init__(
        self,
        weight: Data | None = None,
        ndim: int | None = None,
        *,
        bound: Data | None = None,
        isotropic: bool = True,
        dim: int | Sequence[int] | None = None,
        channel_dim: int | None = None,
        boundary: str | Sequence[str] = "neumann",
        spacing: Numbers = 1.0,
        axis_weights: Numbers = 1.0,
        mask: Tensor | None = None,
        params: Tensor | None = None,
        reduction: str = "sum",
    ) -> None:
        self._differences = gradient = Gradient(
            ndim, dim=dim, channel_dim=channel_dim, boundary=boundary, spacing=spacing,
            axis_weights=axis_weights, mask=mask,
        )  # fmt: skip
        axes = (0,) * checked_flag("isotropic", isotropic) + _channel_axes(gradient, 1)
        norm: Regularizer
        if weight is not None and bound is None:
            norm = L21(weight, axes) if axes else L1(weight)
        elif weight is not None or bound is None:
            raise TypeError(
                "TV needs either a weight, as in TV(0.1), or else bound=, and not both."
            )
        elif reduction == "mean":
            raise ValueError(
                "TV's bound is on a sum. Leave reduction out, and multiply the bound by the "
                "number of entries."
            )
        else:
            norm = BoundedLengths(bound, axes)
        super().__init__(gradient, norm, params=params, reduction=reduction)

    @property
    def bound(self) -> Data | None:
        """The bound on the total variation, if it has one. It can be assigned between steps."""
        return getattr(self.regularizer, "bound", None)

    @bound.setter
    def bound(self, bound: Data) -> None:
        if self.bound is None:
            raise AttributeError("This TV has a weight, and no bound. Make it as TV(bound=...).")
        self.regularizer.bound = bound


class Hessian(_Variation):
    """The Hessian's norm."""

    def __init__(
        self,
        weight: Data,
        ndim: int | None = None,
        *,
        dim: int | Sequence[int] | None = None,
        channel_dim: int | None = None,
        boundary: str | Sequence[str] = "neumann",
        spacing: Numbers = 1.0,
        axis_weights: Numbers = 1.0,
        mask: Tensor | None = None,
        params: Tensor | None = None,
        reduction: str = "sum",
    ) -> None:
        self._differences = operator = SecondDifferences(
            ndim, dim=dim, channel_dim=channel_dim, boundary=boundary, spacing=spacing,
            axis_weights=axis_weights, mask=mask,
        )  # fmt: skip
        norm = L21(weight, (0, *_channel_axes(operator, 1)))
        super().__init__(operator, norm, params=params, reduction=reduction)


class TGV(_Variation):
    """Second-order total generalised variation."""

    def __init__(
        self,
        weight: Data,
        second_weight: Data | None = None,
        *,
        ndim: int | None = None,
        dim: int | Sequence[int] | None = None,
        channel_dim: int | None = None,
        boundary: str | Sequence[str] = "neumann",
        spacing: Numbers = 1.0,
        axis_weights: Numbers = 1.0,
        mask: Tensor | None = None,
        params: Tensor | None = None,
        reduction: str = "sum",
    ) -> None:
        self._differences = gradient = Gradient(
            ndim, dim=dim, channel_dim=channel_dim, boundary=boundary, spacing=spacing,
            axis_weights=axis_weights, mask=mask,
        )  # fmt: skip
        first = L21(weight, (0, *_channel_axes(gradient, 1)))
        second_weight = 2 * first.weight if second_weight is None else second_weight
        second = L21(second_weight, (0, 1, *_channel_axes(gradient, 2)))
        # The field is held in the units of x, so that the steps do not depend on the spacing.
        field_scale = max(gradient._scales())
        difference = GradientMinusField(gradient, field_scale)
        super().__init__(difference, first, params=params, reduction=reduction)
        symmetrized = SymmetrizedGradient(gradient, field_scale)
        self._summands.append(Summand(symmetrized, (second,), slice(1, None)))

    def __call__(self, *inputs: Tensor) -> Tensor:
        raise TypeError(
            "TGV is a minimum over a field that the optimizer holds, so it is no loss term. Give "
            "it to the optimizer; on an output, use Hessian(weight), which penalises second "
            "differences."
        )

    @property
    def second_weight(self) -> Data:
        """The weight of the field's differences. It can be assigned between steps."""
        return self._summands[1].regularizers[0].weight  # type: ignore[attr-defined]

    @second_weight.setter
    def second_weight(self, weight: Data) -> None:
        self._summands[1].regularizers[0].weight = weight  # type: ignore[attr-defined]

    def _field_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        return [(self._differences.ndim, *shape)]
