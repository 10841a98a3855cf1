"""Sets that bound a sum: the simplex, the L1 ball, and a ball for a sum of lengths."""

import torch
from torch import Tensor

from torch_apda._utils import Axes, Shape, at_least_single, inner, sum_dtype
from torch_apda.functions.base import Data, Setting, StepSize, Touch, is_constant_along
from torch_apda.functions.indicators import Indicator
from torch_apda.functions.norms import L2, L21, Dims, clip_factor, distinct_axes

_EMPTY = "With a negative one the set is empty."


def _threshold(values: Tensor, total: Data, axes: Axes) -> Tensor:
    """The `t` at which `relu(values - t)` sums to `total` along the axes.

    It is the largest, over `k`, of the sum of the `k` largest values, less the total, over `k`.
    """
    ends = range(-len(axes), 0)
    rows = values.movedim(axes, (*ends,)).flatten(ends.start).sort(descending=True).values
    if isinstance(total, Tensor):
        total = total.expand(values.shape).movedim(axes, (*ends,)).flatten(ends.start)[..., :1]
    counts = torch.arange(1, rows.shape[-1] + 1, device=rows.device)
    level = ((rows.cumsum(-1, dtype=sum_dtype(rows.device)) - total) / counts).max(-1).values
    return level.to(rows.dtype).view([1 if k in axes else n for k, n in enumerate(values.shape)])


def _rescaled(parts: Tensor, total: Data, axes: Axes) -> Tensor:
    """The factor that undoes the threshold's rounding, which may be large beside the total."""
    sums = parts.sum(axes, keepdim=True)
    return total / torch.where(sums > 0, sums, 1)


class _BoundedSum(Indicator):
    """One bound for each slice along some axes. It is aligned as the weight of `_slices` is."""

    _slices: L21
    _bound_name: str

    def _set_slices(self, dim: Dims | None) -> None:
        self._slices = L2(1.0) if dim is None else L21(1.0, dim)
        if dim is not None and not self._slices.dim:
            raise ValueError(f"{type(self).__name__}'s dim names no axis. Name one, or pass None.")

    def _summed_axes(self, ndim: int) -> Axes:
        return distinct_axes(self, self._slices.dim, ndim) or self._slices._grouped_axes(ndim)

    def _aligned(self, name: str, shape: Shape) -> Data:
        self._summed_axes(len(shape))
        slices = self._slices._with("weight", getattr(self, name))
        return slices._with("_component_axes", self._component_axes)._aligned("weight", shape)

    def _check_shapes(self, x: Tensor) -> None:
        super()._check_shapes(x)
        bound, axes = self._aligned(self._bound_name, x.shape), self._summed_axes(x.ndim)
        if not axes or (isinstance(bound, Tensor) and not is_constant_along(bound, axes, x.ndim)):
            raise ValueError(
                f"{type(self).__name__} sums along the axes {axes} of shape {tuple(x.shape)}. It "
                f"needs at least one such axis, and its {self._bound_name} must have size 1 there."
            )

    def project(self, x: Tensor) -> Tensor:
        return self._nearest(at_least_single(x)).to(x.dtype)  # a half sum would overflow

    def _nearest(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _couples(self, axis: int, ndim: int) -> bool:
        return axis in self._summed_axes(ndim)

    def _signature(self) -> str:
        return f"{type(self).__name__}{list(self._slices.dim)}"


class Simplex(_BoundedSum):
    r"""The set of real tensors whose entries are shares of a total, as in unmixing or segmentation.

    .. math:: x_i \ge 0, \quad \sum_i x_i = \text{total}

    Args:
        dim: The axis, or axes, along which the entries are summed. `None` sums the whole tensor.
        total: A non-negative number, or a tensor that has a total for each sum.

    Raises:
        ValueError: If `total` is negative. `dim` is checked when the set meets a tensor.

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.Simplex(dim=-1).project(torch.tensor([[1.0, 0.5, -1.0]]))
        tensor([[0.7500, 0.2500, 0.0000]])
    """

    total = Setting(cure=_EMPTY)
    _bound_name = "total"
    _cure_for_complex = "Use L1Ball."

    def __init__(self, dim: Dims | None = None, *, total: Data = 1.0) -> None:
        self.total = total
        self._set_slices(dim)

    def _nearest(self, x: Tensor) -> Tensor:
        axes, total = self._summed_axes(x.ndim), self._like("total", x)
        below_peak = x - x.detach().amax(axes, keepdim=True)  # or a large x would swamp the total
        parts = (below_peak - _threshold(below_peak, total, axes)).relu()
        return parts * _rescaled(parts, total, axes)


class _BoundedNorm(_BoundedSum):
    """The set where a sum of lengths is at most the bound."""

    def _lengths(self, x: Tensor) -> Tensor:
        return x.abs()

    def _cut(self, lengths: Tensor, bound: Data) -> Tensor:
        """How much each length must lose; 0 inside the set."""
        return _threshold(lengths, bound, self._summed_axes(lengths.ndim)).relu()

    def _nearest(self, x: Tensor) -> Tensor:
        lengths, bound = self._lengths(x), self._like(self._bound_name, x)
        cut = self._cut(lengths, bound)
        kept = (lengths - cut).relu()
        kept = kept * _rescaled(kept, bound, self._summed_axes(x.ndim))
        return torch.where(cut > 0, x * (kept / torch.where(lengths > 0, lengths, 1)), x)

    def prox_conjugate(self, y: Tensor, step: StepSize) -> Tensor:
        lengths = self._lengths(at_least_single(y))
        cut = self._cut(lengths, step * self._like(self._bound_name, y))
        return (y * clip_factor(lengths, cut)).to(y.dtype)


class L1Ball(_BoundedNorm):
    r"""The set of tensors whose L1 norm is bounded.

    .. math:: \sum_i |x_i| \le r

    Args:
        radius: A non-negative number, or with `dim` a tensor that has a radius for each sum.
        dim: The axis, or axes, along which the moduli are summed. `None` sums the whole tensor.

    Raises:
        ValueError: If `radius` is negative. `dim` is checked when the set meets a tensor.

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.L1Ball(2.0).project(torch.tensor([3.0, -2.0, 0.5]))
        tensor([ 1.5000, -0.5000,  0.0000])
    """

    radius = Setting(cure=_EMPTY)
    _bound_name = "radius"

    def __init__(self, radius: Data, dim: Dims | None = None) -> None:
        self.radius = radius
        self._set_slices(dim)


class BoundedLengths(_BoundedNorm):
    """`sum(|x|) <= bound`, with lengths along `dim`. The sum spans all that shares one bound."""

    bound = Setting(cure=_EMPTY)
    _bound_name = "bound"

    def __init__(self, bound: Data, dim: Dims) -> None:
        self.bound, self._slices = bound, L21(1.0, dim)

    def _lengths(self, x: Tensor) -> Tensor:
        return self._slices._lengths(x)

    def _aligned(self, name: str, shape: Shape) -> Data:
        return getattr(self, name)

    def _gap(self, x: Tensor, y: Tensor, touch: Touch) -> Tensor:
        """That of the weight which the duals show, plus the weight times the miss of the bound."""
        axes, bound = self._summed_axes(x.ndim), self._like("bound", x)
        weight = self._lengths(y).amax(axes, keepdim=True)
        total = self._lengths(x).sum(axes, keepdim=True, dtype=sum_dtype(x.device))
        return (weight * (total + (total - bound).abs())).sum() - inner(y, x)

    def __repr__(self) -> str:
        return super().__repr__().replace(type(self).__name__, "TV")

    def _summed_axes(self, ndim: int) -> Axes:
        shape = self.bound.shape if isinstance(self.bound, Tensor) else ()
        own = [k for k, size in enumerate(shape, ndim - len(shape)) if size > 1]
        return tuple(
            k for k in range(ndim) if k not in own or k in self._slices._grouped_axes(ndim)
        )
