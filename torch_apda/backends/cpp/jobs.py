"""What the kernels are asked to do. `csrc/jobs.hpp` has the same records, with the same names.

A record holds tensors, whose addresses, sizes and dtypes are read and checked at each call.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torch_apda.backends.base import Averaging
from torch_apda.backends.fused import grid as grids
from torch_apda.backends.fused.groups import Groups
from torch_apda.functions import Data
from torch_apda.model import Tap


class Axis(NamedTuple):
    stride: int
    extent: int
    is_periodic: bool


class Grid(NamedTuple):
    """A contiguous tensor as `size` real numbers: [slab][channel][slab_size]."""

    size: int
    channels: int
    slab_size: int
    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, grid: grids.Grid) -> "Grid":
        size, far = grid.shape.numel() * grid.width, grid.channel_axis
        channels, slab_size = (1, size) if far is None else (grid.shape[far], grid.stride(far))
        axes = tuple(Axis(grid.stride(axis), grid.shape[axis], wraps) for axis, wraps in grid.axes)
        return cls(size, channels, slab_size, axes)


class Set(NamedTuple):
    kind: int  # an index into `SETS`
    groups: Groups
    bound: Data  # for each real number


class Projection(NamedTuple):
    x: Tensor
    set: Set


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
    set: Set | None = None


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
    def of(cls, term: grids.GridTerm, taps: tuple[Tap, ...], gates: Tensor | None) -> "TermRecord":
        joins = term.joins_components, term.joins_channels
        return cls(taps, term.components, *joins, term.width, gates)


@dataclass(slots=True)
class Pass:
    """A walk over a grid."""

    grid: Grid
    variables: tuple[Variable, ...]
    terms: tuple[TermRecord, ...]
    theta: float = 0.0  # the weight of the extrapolation
    momenta: tuple[float, ...] = ()  # one for each sweep


class Secant(NamedTuple):
    x: Tensor
    previous: Tensor
    gradient: Tensor
    previous_gradient: Tensor
    metric: Tensor | None
    is_wide: bool


class Dot(NamedTuple):
    first: Tensor
    second: Tensor


class Wavelet(NamedTuple):
    output: Tensor
    scratch: Tensor
    input: Tensor
    filters: tuple[float, ...]  # the low-pass filter, then the high-pass one
    shape: tuple[int, ...]  # of the transformed axes
    width: int
    levels: int
    is_inverse: bool


class Moments(NamedTuple):
    """One real variable and its running means."""

    sizes: tuple[int, ...]  # of its members
    members: tuple[Averaging, ...]
    value: Tensor
    gradient: Tensor
    previous: Tensor
    mean_gradient: Tensor
    mean_square: Tensor
    anchor: Tensor
    threshold_dual: Tensor | None
    tau: float
    low: Data
    high: Data
    threshold: Data
    groups: Groups | None  # if there are any, the threshold has an entry for each
    delta: float  # Huber's
    has_prox: bool
    # For terms with an operator. The step then stays where it is, and fills these for their pass.
    direction: Tensor | None = None  # comes with the gradient plus their A^T y
    metric: Tensor | None = None
    point: Tensor | None = None  # where the step would go if their duals stayed
    previous_gradient: Tensor | None = None


class Products(NamedTuple):
    output: Tensor
    left: Tensor
    right: Tensor
    weights: Tensor | None
    size: int  # of a row
    left_rows: int
    right_rows: int
    weight_rows: int
