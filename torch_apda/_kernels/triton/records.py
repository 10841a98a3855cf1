"""What the host hands to the kernels. A tensor arrives as a pointer, and `None` as itself.

No field may be called `values` or `type`, which Triton's own tuples have.
"""

from typing import Any, NamedTuple

import triton.language as tl

Array = Any  # a tensor on the host; a pointer in a kernel; `None` if a pass does without it
Arrays = Any  # a tuple of those, by variable or by term

# Every block's first coefficients. Its plan says where the others are.
LOW, HIGH, THRESHOLD, METRIC = map(tl.constexpr, range(4))
SUMS_A_PROGRAM = tl.constexpr(8)  # the room that each has among the partial sums


def coefficients_before(term: int) -> int:
    """The prox's three and the metric come first, and then three for each `TermPlan`."""
    return 4 + 3 * term


class Axis(NamedTuple):
    """A tile is a box of entries, laid out flat in lanes."""

    side: int
    lane_stride: int
    has_differences: bool
    wraps: bool


class Tap(NamedTuple):
    """Planes are numbered through all the variables, and components through all the terms."""

    component: int
    plane: int
    axis: int
    is_difference: bool
    stops_at_edge: bool
    factor: int  # a coefficient's index
    is_gated: bool = False  # whether that coefficient has a map
    second_axis: int = -1  # of a second difference
    second_stops_at_edge: bool = False


class TermPlan(NamedTuple):
    components: int
    joins: tuple[bool, ...]  # by axis: whether the entries along it share one length
    is_smooth: bool
    radius: int  # a coefficient's index; the dual metric and Huber's delta follow it


class Group(NamedTuple):
    """Consecutive components that share one length."""

    first: int
    end: int
    term: int
    is_entrywise: bool  # whether it is one real number


class Plan(NamedTuple):
    """All that a kernel is compiled for. Extents and numbers are not among it."""

    lanes: int
    axes: tuple[Axis, ...]
    has_halo: bool = False  # whether tiles overlap, so that neighbours come from other lanes
    planes: tuple[int, ...] = (1,)  # by variable
    terms: tuple[TermPlan, ...] = ()
    groups: tuple[Group, ...] = ()
    taps: tuple[Tap, ...] = ()
    has_box: bool = False
    has_threshold: bool = False
    group_span: int = 0  # under group lasso: how many entries of a group a program takes at a time


class Map(NamedTuple):
    entries: Array
    strides: Array  # by axis; 0 where it broadcasts


class Data(NamedTuple):
    """Coefficient `k` is `numbers[k]`, times `maps[k]` if there is one.

    Numbers stay on the device, where they keep double precision and cause no compilation.
    """

    shape: Array
    numbers: Array
    maps: Arrays


class Primal(NamedTuple):
    """The gradient, the box and the threshold belong to the first variable."""

    xs: Arrays = None  # the variables' values
    gradient: Array = None
    points: Arrays = None  # what a primal pass writes, and where a measure is taken
    threshold_dual: Array = None  # written by whichever pass applies the prox
    extrapolations: Arrays = None
    previous: Arrays = None
    previous_gradient: Array = None


class Duals(NamedTuple):
    ys: Arrays
    extrapolated: Arrays


class Tally(NamedTuple):
    partial_sums: Array
    totals: Array
    arrivals: Array  # counts of finished programs; zeros between launches


class Means(NamedTuple):
    gradient: Array
    square: Array
    anchor: Array


class Members(NamedTuple):
    """The tensors of a pack."""

    owners: Array  # by program: its member
    starts: Array  # by member, with the total at the end, as in the next
    first_programs: Array
    averagings: Array  # by member


class Handover(NamedTuple):
    """What a step in Adam's metric leaves for the sweeps."""

    point: Array  # where the step would go with no penalty
    metric: Array
    duals: Arrays  # copies
