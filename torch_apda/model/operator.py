"""What a term needs of its linear operator."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from torch import Tensor, nn

Vector = Sequence[Tensor]


class TapKind(IntEnum):
    DIFFERENCE = 0  # the next entry along the axis, less this one
    VALUE = 1
    VALUE_INSIDE = 2  # the value, but zero at the axis's far edge
    SECOND_DIFFERENCE = 3  # centred if its two axes are the same, and else forward along both


class Tap(NamedTuple):
    """One summand of one `component` of an operator's output."""

    kind: TapKind
    component: int
    variable: int  # which input it reads
    plane: int  # which component of that input, if it is a vector field
    axis: int  # an index into the stencil's axes
    factor: float
    gate: int = 0  # an index into the stencil's gates, if it has any
    second_axis: int = 0


class Stencil(NamedTuple):
    """An operator that reaches no further than an entry's neighbours, in a form for kernels."""

    taps: tuple[Tap, ...]  # in the order of their components
    component_shape: tuple[int, ...] = ()  # the axes that the output has in front
    axes: tuple[tuple[int, bool], ...] = ()  # of the differences, from the end; whether periodic
    gates: Tensor | None = None  # a stack of boolean maps; a tap is zero where its map is False


IDENTITY = Stencil((Tap(TapKind.VALUE, 0, 0, 0, 0, 1.0),))


class Operator:
    """A linear map between tuples of tensors, as it acts on this rank's parts of them."""

    module: nn.Module  # as the user gave it
    name: str
    stencil: Stencil | None
    is_local = True  # whether it needs nothing from other ranks
    is_filter_bank = False  # whether it asks a back end for kernels of its own
    tight_gain = 0.0  # c, if A A^T = c I, as for a unitary transform; the prox is then direct

    def forward(self, xs: Vector) -> tuple[Tensor, ...]:
        raise NotImplementedError

    def adjoint(self, ys: Vector) -> tuple[Tensor, ...]:
        raise NotImplementedError

    def longest_steps(self, metrics: Sequence[Tensor]) -> Tensor:
        """For each entry of the output, a bound on the inputs' metrics at the entries it reads."""
        raise NotImplementedError
