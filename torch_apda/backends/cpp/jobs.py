"""The records of a pass, which last from step to step. `csrc/jobs.hpp` describes every job.

A record holds tensors, whose addresses, sizes and dtypes are read and checked at each call.
"""

import math
from dataclasses import dataclass
from types import SimpleNamespace

from torch import Tensor

from torch_apda.backends.fused.grid import Grid, GridTerm
from torch_apda.functions import Data
from torch_apda.model import Tap


def grid_record(grid: Grid) -> SimpleNamespace:
    """A contiguous tensor as `size` real numbers: [slab][channel][slab_size]."""
    size, far = grid.shape.numel() * grid.width, grid.channel_axis
    return SimpleNamespace(
        size=size,
        channels=1 if far is None else grid.shape[far],
        slab_size=size if far is None else grid.stride(far),
        axes=tuple(
            SimpleNamespace(stride=grid.stride(axis), extent=grid.shape[axis], is_periodic=wraps)
            for axis, wraps in grid.axes
        ),
    )


@dataclass(slots=True)
class Variable:
    """`planes` copies of the grid. A pass uses only some of these."""

    planes: int
    point: Tensor | None = None  # the proximal point, or where an operator is applied
    value: Tensor | None = None
    gradient: Tensor | None = None
    direction: Tensor | None = None  # the gradient plus A^T y of terms that have no kernel
    previous: Tensor | None = None
    previous_gradient: Tensor | None = None
    extrapolation: Tensor | None = None
    tau: float = 0.0
    metric: Data = 1.0
    low: Data = -math.inf
    high: Data = math.inf
    threshold: Data = 0.0
    threshold_dual: Tensor | None = None
    set: object = None


@dataclass(slots=True)
class TermRecord:
    taps: tuple[Tap, ...]
    components: int
    joins_components: bool
    joins_channels: bool
    width: int
    gates: Tensor | None = None  # several copies of the grid
    radius: Data = 0.0
    bound: float = -1.0  # on the sum of the lengths, in place of the radius
    delta: float = 0.0
    sigma: float = 1.0
    metric: Data = 1.0
    y: Tensor | None = None
    start: Tensor | None = None  # where a dual step starts from, if not from y
    extrapolated: Tensor | None = None

    @classmethod
    def of(cls, term: GridTerm, taps: tuple[Tap, ...], gates: Tensor | None) -> "TermRecord":
        joins = term.joins_components, term.joins_channels
        return cls(taps, term.components, *joins, term.width, gates)


@dataclass(slots=True)
class Pass:
    """A walk over a grid."""

    grid: SimpleNamespace
    variables: tuple[Variable, ...]
    terms: tuple[TermRecord, ...]
    theta: float = 0.0  # the weight of the extrapolation
    momenta: tuple[float, ...] = ()  # one for each sweep
