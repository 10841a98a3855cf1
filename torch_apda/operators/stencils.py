"""The operators that kernels can apply, each as a list of taps."""

from torch_apda.model import IDENTITY, Stencil, Tap, TapKind
from torch_apda.operators.base import Identity, LinearOperator
from torch_apda.operators.gradient import GradientMinusField, SymmetrizedGradient, gradient_within


def stencil_of(operator: LinearOperator) -> Stencil | None:
    """`None` for any other operator, subclasses included: they may have changed `forward`."""
    if type(operator) is Identity:
        return IDENTITY
    gradient = gradient_within(operator)
    if gradient is None:
        return None
    scales = [1 / size for size in gradient.spacing]
    if isinstance(operator, SymmetrizedGradient):
        taps, order = _symmetrized_taps(scales, operator.field_scale), 2
    else:
        field_scale = operator.field_scale if isinstance(operator, GradientMinusField) else 0.0
        taps, order = _gradient_taps(scales, field_scale), 1
    is_periodic = gradient.boundary == "periodic"
    return Stencil(tuple(taps), (gradient.ndim,) * order, gradient._spatial_axes, is_periodic)


def _gradient_taps(scales: list[float], field_scale: float) -> list[Tap]:
    """Component `i` is `d_i x - field_scale * w_i`."""
    taps = []
    for i, scale in enumerate(scales):
        taps.append(Tap(TapKind.DIFFERENCE, i, variable=0, plane=0, axis=i, factor=scale))
        if field_scale:
            taps.append(Tap(TapKind.VALUE_INSIDE, i, 1, plane=i, axis=i, factor=-field_scale))
    return taps


def _symmetrized_taps(scales: list[float], field_scale: float) -> list[Tap]:
    """Component `(i, j)` is `field_scale * (d_i w_j + d_j w_i) / 2`."""
    taps, count = [], len(scales)
    for i in range(count):
        for j in range(count):
            for plane, axis in [(i, i)] if i == j else [(j, i), (i, j)]:
                factor = field_scale * scales[axis] / (1 if i == j else 2)
                taps.append(Tap(TapKind.DIFFERENCE, i * count + j, 0, plane, axis, factor))
    return taps
