"""The ready penalties on an image's differences: TV, TGV and the Hessian's norm."""

from collections.abc import Sequence
from typing import TypeVar

from torch import Tensor

from torch_apda._utils import Axes, Shape, checked_flag, is_our_class
from torch_apda.functions import L1, L21, BoundedLengths, Data, Regularizer
from torch_apda.functions.norms import Dims
from torch_apda.operators.differences import Differences, Numbers, scales_of
from torch_apda.operators.gradient import (
    Gradient,
    GradientMinusField,
    SecondDifferences,
    SymmetrizedGradient,
    differences_of,
)
from torch_apda.penalties.base import Penalty, Summand

_Part = TypeVar("_Part", bound=Regularizer)
_FIXED = "dim", "mask", "axis_weights"


def _channel_axes(differences: Differences, added: int) -> Axes:
    """The channel axis, after an operator has put `added` axes in front."""
    axis = differences._axis_options.channel_dim
    return () if axis is None else (axis + added if axis >= 0 else axis,)


def _made_for(penalty: Penalty, part: _Part, name: str, value: Data, argument: str = "") -> _Part:
    """Assign a setting of the penalty's regularizer, whose errors then name the user's argument."""
    part._written_as = f"{type(penalty).__name__}'s {argument or name}"
    setattr(part, name, value)
    return part


class _Variation(Penalty):
    def __setattr__(self, name: str, value: object) -> None:
        if name in _FIXED and is_our_class(self):  # a subclass may have its own of that name
            raise AttributeError(
                f"{name} is fixed when a {type(self).__name__} is made. Make a new one, and put it "
                "in the old one's place in the param group."
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({repr(self.regularizer).partition('(')[2]}"

    def _summands_for(self, shapes: Sequence[Shape]) -> list[Summand]:
        if len(shapes) != 1:
            raise ValueError(f"{type(self).__name__} takes one tensor. Make one for each.")
        differences, ndim = differences_of(self._summands[0].operator), len(shapes[0])
        assert differences is not None
        axis, count = differences._axis_options.channel_dim, differences.ndim
        if axis is not None and not (-ndim <= axis < ndim and ndim > count):
            raise ValueError(
                f"channel_dim={axis} must name an axis of shape {tuple(shapes[0])}, and leave "
                f"{count} more for the differences. Change channel_dim or ndim."
            )
        return super()._summands_for(shapes)


class TV(_Variation):
    r"""Total variation: the summed length of the differences between neighbours.

    .. math:: \operatorname{TV}(x) = \sum_i w_i \sqrt{\textstyle\sum_k |D_k x|_i^2}

    Here `D` is the `Gradient`. TV removes noise and keeps edges. Give it to an optimizer to apply
    it to the parameters, or call it on a tensor to get its value as a term of your loss.

    Args:
        weight: A non-negative number, or a tensor with a weight for each pixel. More weight gives
            a flatter result. It can be assigned between steps.
        ndim: How many of the last axes to take differences along; 2 by default. Earlier axes
            hold separate images.
        bound: Given in place of `weight`, it imposes `TV(1)(x) <= bound`, which the iterates
            satisfy in the limit. A tensor of a shape such as `(N, 1, 1)` bounds each image.
        isotropic: `False` sums the absolute differences, in place of their lengths.
        dim: The axis, or axes, to take differences along, in place of the last `ndim`.
        channel_dim: An axis of channels, which the differences skip. The channels share one length
            at each pixel, which keeps their edges aligned.
        boundary: `"neumann"` takes no difference across the border, and `"periodic"` wraps round.
            A sequence gives one of those for each axis.
        spacing: The distance between neighbours, as one number or one for each axis.
        axis_weights: A factor on the differences, as one number or one for each axis.
        mask: A boolean tensor that broadcasts against `x`. A difference counts only if all the
            entries that it reads are inside the mask. The mask is copied.
        params: The one parameter to act on. By default it acts on each parameter of its group.
        reduction: `"mean"` divides by the number of entries, to match a loss that is a mean.

    Raises:
        ValueError: If a weight is negative, or the options contradict each other. Axes and shapes
            are checked when an optimizer is built with it, or when it is called.
        TypeError: Unless exactly one of `weight` and `bound` is given.

    Example:
        >>> import torch, torch_apda as ta
        >>> image = torch.tensor([[0.0, 1.0], [0.0, 1.0]])
        >>> ta.TV(0.5)(image)
        tensor(1.)
        >>> ta.TV(0.5, dim=0)(image)
        tensor(0.)
    """

    def __init__(
        self,
        weight: Data | None = None,
        ndim: int | None = None,
        *,
        bound: Data | None = None,
        isotropic: bool = True,
        dim: Dims | None = None,
        channel_dim: int | None = None,
        boundary: str | Sequence[str] = "neumann",
        spacing: Numbers = 1.0,
        axis_weights: Numbers = 1.0,
        mask: Tensor | None = None,
        params: Tensor | None = None,
        reduction: str = "sum",
    ) -> None:
        gradient = Gradient(
            ndim, dim=dim, channel_dim=channel_dim, boundary=boundary, spacing=spacing,
            axis_weights=axis_weights, mask=mask,
        )  # fmt: skip
        channels = _channel_axes(gradient, 1)
        axes = (0, *channels) if checked_flag("isotropic", isotropic) else channels
        norm: Regularizer
        if weight is not None and bound is None:
            norm = _made_for(self, L21(1.0, axes) if axes else L1(1.0), "weight", weight)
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
            norm = _made_for(self, BoundedLengths(1.0, axes), "bound", bound)
        super().__init__(gradient, norm, params=params, reduction=reduction)

    @property
    def bound(self) -> Data | None:
        """The bound on the total variation, if it has one. It can be assigned between steps."""
        return vars(self).get("bound", getattr(self.regularizer, "bound", None))

    @bound.setter
    def bound(self, bound: Data) -> None:
        if "_summands" in vars(self) and isinstance(self.regularizer, BoundedLengths):
            self.regularizer.bound = bound
        elif is_our_class(self):
            raise AttributeError("This TV has a weight, and no bound. Make it as TV(bound=...).")
        else:  # a subclass's own, from before TV had one
            vars(self)["bound"] = bound


class Hessian(_Variation):
    r"""The summed Frobenius norm of the second differences. Unlike `TV`, it makes no staircases.

    .. math:: \operatorname{Hessian}(x) = \sum_i w_i \sqrt{\textstyle\sum_{k,l} |D_{kl} x|_i^2}

    A second difference along one axis is centred. A mixed one is a forward difference along each of
    its two axes. None reaches past the border, so a ramp costs nothing. Give the penalty to an
    optimizer, or call it on a tensor to get its value as a term of your loss.

    Args:
        weight: A non-negative number, or a tensor with a weight for each pixel.
        ndim: How many of the last axes to take differences along; 2 by default. Earlier axes
            hold separate images.
        dim: The axis, or axes, to take differences along, in place of the last `ndim`.
        channel_dim: An axis of channels, which the differences skip. The channels share one length
            at each pixel, which keeps their edges aligned.
        boundary: `"neumann"` takes no difference across the border, and `"periodic"` wraps round.
            A sequence gives one of those for each axis.
        spacing: The distance between neighbours, as one number or one for each axis.
        axis_weights: A factor on the differences, as one number or one for each axis.
        mask: A boolean tensor that broadcasts against `x`. A difference counts only if all the
            entries that it reads are inside the mask. The mask is copied.
        params: The one parameter to act on. By default it acts on each parameter of its group.
        reduction: `"mean"` divides by the number of entries, to match a loss that is a mean.

    Raises:
        ValueError: If a weight is negative, or the options contradict each other. Axes and shapes
            are checked when an optimizer is built with it, or when it is called.

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.Hessian(1.0, ndim=1)(torch.tensor([0.0, 1.0, 2.0, 4.0]))
        tensor(1.)
    """

    def __init__(
        self,
        weight: Data,
        ndim: int | None = None,
        *,
        dim: Dims | None = None,
        channel_dim: int | None = None,
        boundary: str | Sequence[str] = "neumann",
        spacing: Numbers = 1.0,
        axis_weights: Numbers = 1.0,
        mask: Tensor | None = None,
        params: Tensor | None = None,
        reduction: str = "sum",
    ) -> None:
        operator = SecondDifferences(
            ndim, dim=dim, channel_dim=channel_dim, boundary=boundary, spacing=spacing,
            axis_weights=axis_weights, mask=mask,
        )  # fmt: skip
        norm = _made_for(self, L21(1.0, (0, *_channel_axes(operator, 1))), "weight", weight)
        super().__init__(operator, norm, params=params, reduction=reduction)


class TGV(_Variation):
    r"""Total generalised variation of second order, which keeps edges and also keeps ramps.

    .. math:: \operatorname{TGV}(x) = \min_v \sum_i w_i \|D x - v\|_i + w'_i \|E v\|_i

    Here `D` is the `Gradient`, and `E v` is the symmetric part of the gradient of the vector field
    `v`. The field is left out of the first term where there is no difference to match, so a ramp
    costs nothing. The optimizer holds the field, so TGV cannot be called as a term of a loss.

    Args:
        weight: The weight of the first term, as a number or a tensor with one for each pixel.
        second_weight: The weight of the second term. It starts at twice `weight` by default.
        ndim: How many of the last axes to take differences along; 2 by default. Earlier axes
            hold separate images.
        dim: The axis, or axes, to take differences along, in place of the last `ndim`.
        channel_dim: An axis of channels, which the differences skip. The channels share one length
            at each pixel, which keeps their edges aligned.
        boundary: `"neumann"` takes no difference across the border, and `"periodic"` wraps round.
            A sequence gives one of those for each axis.
        spacing: The distance between neighbours, as one number or one for each axis.
        axis_weights: A factor on the differences, as one number or one for each axis.
        mask: A boolean tensor that broadcasts against `x`. A difference counts only if all the
            entries that it reads are inside the mask. The mask is copied.
        params: The one parameter to act on. By default it acts on each parameter of its group.
        reduction: `"mean"` divides by the number of entries, to match a loss that is a mean.

    Raises:
        ValueError: If a weight is negative, or the options contradict each other. Axes and shapes
            are checked when an optimizer is built with it.

    Example:
        >>> import torch, torch_apda as ta
        >>> ramp = torch.linspace(0, 1, 8).expand(8, 8)
        >>> noisy = ramp + 0.05 * (-1) ** torch.arange(8)
        >>> bool((ta.denoise(noisy, ta.TGV(0.1)) - ramp).abs().max() < 0.03)
        True
    """

    def __init__(
        self,
        weight: Data,
        second_weight: Data | None = None,
        *,
        ndim: int | None = None,
        dim: Dims | None = None,
        channel_dim: int | None = None,
        boundary: str | Sequence[str] = "neumann",
        spacing: Numbers = 1.0,
        axis_weights: Numbers = 1.0,
        mask: Tensor | None = None,
        params: Tensor | None = None,
        reduction: str = "sum",
    ) -> None:
        gradient = Gradient(
            ndim, dim=dim, channel_dim=channel_dim, boundary=boundary, spacing=spacing,
            axis_weights=axis_weights, mask=mask,
        )  # fmt: skip
        first = _made_for(self, L21(1.0, (0, *_channel_axes(gradient, 1))), "weight", weight)
        second_weight = 2 * first.weight if second_weight is None else second_weight
        second = L21(1.0, (0, 1, *_channel_axes(gradient, 2)))
        second = _made_for(self, second, "weight", second_weight, "second_weight")
        # The field is held in the units of x, so that the steps do not depend on the spacing.
        field_scale = max(scales_of(gradient))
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

    def _field_shapes(self, shape: Shape) -> list[Shape]:
        return [(len(self.operator._spatial_axes(len(shape))), *shape)]
