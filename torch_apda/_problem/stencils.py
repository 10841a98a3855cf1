"""The operators that kernels can apply, each as a list of taps."""

from torch_apda._utils import Shape
from torch_apda._variables import IDENTITY, Stencil, Tap, TapKind
from torch_apda.operators.base import Identity, LinearOperator
from torch_apda.operators.differences import gates_of, lattice_for
from torch_apda.operators.gradient import (
    GradientMinusField,
    SecondDifferences,
    SymmetrizedGradient,
    gradient_within,
)
from torch_apda.operators.lattice import Lattice


def stencil_of(operator: LinearOperator, shape: Shape) -> Stencil | None:
    """For a first input of that shape.

    `None` for any other operator, subclasses included: they may have changed `forward`.
    """
    if type(operator) is Identity:
        return IDENTITY
    differences = operator if type(operator) is SecondDifferences else gradient_within(operator)
    if differences is None:
        return None
    lattice = lattice_for(differences, shape[type(operator) is SymmetrizedGradient :])
    scales = [axis.scale for axis in lattice.axes]
    components: tuple[int, ...] = (len(scales),)
    if isinstance(operator, SecondDifferences):
        taps, components = _second_taps(lattice), (len(lattice.pairs()),)
    elif isinstance(operator, SymmetrizedGradient):
        taps, components = _symmetrized_taps(scales, operator.field_scale), components * 2
    else:
        field_scale = operator.field_scale if isinstance(operator, GradientMinusField) else 0.0
        taps = _gradient_taps(scales, field_scale)
    axes = tuple((axis.dim, axis.is_periodic) for axis in lattice.axes)
    gates = gates_of(differences, lattice)
    return Stencil(tuple(tap for tap in taps if tap.factor), components, axes, gates)


def _gradient_taps(scales: list[float], field_scale: float) -> list[Tap]:
    """Component `i` is `d_i x - field_scale * w_i`."""
    taps = []
    for i, scale in enumerate(scales):
        taps.append(Tap(TapKind.DIFFERENCE, i, variable=0, plane=0, axis=i, factor=scale, gate=i))
        taps.append(Tap(TapKind.VALUE_INSIDE, i, 1, plane=i, axis=i, factor=-field_scale, gate=i))
    return taps


def _symmetrized_taps(scales: list[float], field_scale: float) -> list[Tap]:
    """Component `(i, j)` is `field_scale * (d_i w_j + d_j w_i) / 2`."""
    taps, count = [], len(scales)
    for i in range(count):
        for j in range(count):
            for plane, axis in [(i, i)] if i == j else [(j, i), (i, j)]:
                factor = field_scale * scales[axis] / (1 if i == j else 2)
                taps.append(Tap(TapKind.DIFFERENCE, i * count + j, 0, plane, axis, factor, axis))
    return taps


def _second_taps(lattice: Lattice) -> list[Tap]:
    taps, scales = [], [axis.scale for axis in lattice.axes]
    for k, (i, j, multiple) in enumerate(lattice.pairs()):
        factor = multiple * scales[i] * scales[j]
        taps.append(Tap(TapKind.SECOND_DIFFERENCE, k, 0, 0, i, factor, gate=k, second_axis=j))
    return taps
