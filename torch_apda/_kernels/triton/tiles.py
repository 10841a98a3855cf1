"""How a grid is cut into tiles. The rules use shapes alone, never a clock, so runs repeat.

The sizes are the largest that spill no registers on sm_75, sm_90 and gfx942. They were not timed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch_apda._kernels.triton.records import Axis
from torch_apda._utils import Indices, Shape

_MOST_LANES, _LEAST_LANES = 1024, 256
_WORDS, _WORDS_WITH_HALO = 4 * 1024, 9 * 1024  # of 32 bits, in a tile's planes, components and maps
_ASPECT, _ASPECT_WITH_HALO = 8, 1  # rows are long, so that loads are contiguous
_SIDE_OVER_REACH = 8  # so a halo takes a quarter of a side; see `reach` for when it takes half
_LONGEST_REACH = 32
_FEW_TILES = 256  # about what a large GPU runs at once


class Run(NamedTuple):
    """Adjacent axes of a tensor that the kernels treat as one."""

    extent: int
    has_differences: bool = False
    wraps: bool = False
    joined_by: Indices = ()  # the terms whose groups lie along it


def merged(runs: Sequence[Run]) -> list[Run]:
    """The fewest runs that describe the same memory."""
    found: list[Run] = []
    for run in runs:
        if run.extent == 1:
            continue
        if found and found[-1][1:] == run[1:] and not run.has_differences:
            run = run._replace(extent=found.pop().extent * run.extent)
        found.append(run)
    return found or [Run(1)]


def tile(runs: Sequence[Run], words: int) -> tuple[Axis, ...]:
    """For the passes that read their neighbours from memory. Each entry has that many `words`."""
    lanes = min(max(_power_below(_WORDS // words), _LEAST_LANES), _MOST_LANES)
    return _axes((*runs,), lanes, _ASPECT, has_halo=False)


def tile_with_halo(runs: Sequence[Run], words: int) -> tuple[Axis, ...] | None:
    """For sweeps that keep their duals in registers; `None` if no tile that fits has the room."""
    most = min(_power_below(_WORDS_WITH_HALO // words), 2 * _MOST_LANES)
    axes = _axes((*runs,), most, _ASPECT_WITH_HALO, has_halo=True)
    fits = math.prod(axis.side for axis in axes) <= most
    splits_a_group = any(run.wraps and run.joined_by for run in runs)
    has_room = reach(axes, [run.extent for run in runs]) > 0
    return axes if fits and has_room and not splits_a_group else None


def reach(axes: Sequence[Axis], shape: Shape) -> int:
    """The widest halo that is worth its cost: twice as wide while the tiles are few.

    A wider one saves launches and repeats work, but idle processors can take that.
    """
    sides = [axis.side for axis, extent in zip(axes, shape, strict=True) if _overlaps(axis, extent)]
    narrow = min([_LONGEST_REACH, *(side // _SIDE_OVER_REACH for side in sides)])
    wide = min(2 * narrow, _LONGEST_REACH)
    return wide if count(axes, shape, wide) <= _FEW_TILES else narrow


def count(axes: Sequence[Axis], shape: Shape, halo: int = 0) -> int:
    """How many tiles cover the shape."""
    total = 1
    for axis, extent in zip(axes, shape, strict=True):
        core = axis.side - 2 * halo if halo and _overlaps(axis, extent) else axis.side
        total *= -(-extent // core)
    return total


def spanning(axes: Sequence[Axis], with_halo: Sequence[Axis] | None) -> list[int | None]:
    """Extents just past a tile's; `None` where a side is too short for a halo, and must not be."""
    extents: list[int | None] = []
    for axis, other in zip(axes, with_halo or axes, strict=True):
        is_short = with_halo and other.has_differences and other.side < _SIDE_OVER_REACH
        side = max(axis.side, other.side)
        extents.append(None if is_short else side + min(side, 3))
    return extents


def _overlaps(axis: Axis, extent: int) -> bool:
    return axis.has_differences and (axis.wraps or extent > axis.side)


def _axes(runs: tuple[Run, ...], lanes: int, aspect: int, has_halo: bool) -> tuple[Axis, ...]:
    """Groups are held whole, and the other sides are doubled until the lanes are used up.

    With 1024 lanes and an aspect of 8, a large image gets 8 x 128, and a batch of 16 x 16 images
    gets 4 x 16 x 16.
    """
    sides = [_power_below(2 * run.extent - 1) if run.joined_by else 1 for run in runs]
    needs = [
        max(2 * run.extent, _SIDE_OVER_REACH) if has_halo and run.wraps else run.extent
        for run in runs
    ]
    free = [k for k, run in enumerate(runs) if not run.joined_by]
    while free and math.prod(sides) < lanes:
        row = free[-1]
        short = [k for k in reversed(free) if sides[k] < needs[k]]
        if spatial := [k for k in short if runs[k].has_differences or k == row]:
            doubled = min(spatial, key=lambda k: sides[k] / (aspect if k == row else 1))
        else:  # the innermost batch axis; or, if the tile holds everything, idle lanes
            doubled = short[0] if short else row
        sides[doubled] *= 2
    return tuple(
        Axis(side, math.prod(sides[k + 1 :]), run.has_differences, run.wraps)
        for k, (side, run) in enumerate(zip(sides, runs, strict=True))
    )


def _power_below(limit: int) -> int:
    return 1 << max(limit, 1).bit_length() - 1
