"""Where a program's lanes are on the grid, and how they reach their entries and neighbours."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from torch_apda._kernels.triton.records import Data


class Site(NamedTuple):
    coordinates: Any  # by axis, as are the next two
    extents: Any
    strides: Any
    offset: Any
    is_present: Any  # whether the lane is on the grid
    is_owned: Any  # whether this program writes the lane's entry, and counts it
    size: Any  # of one plane


@triton.jit
def locate(shape: tensor, halo: tensor, PLAN: constexpr) -> Site:
    """Offsets have the dtype of `shape`. `tiles.count` counts the tiles in the same way."""
    program = tl.program_id(0)
    lane = tl.arange(0, PLAN.lanes)
    coordinates, extents, strides = (), (), ()
    offset = lane * 0
    is_present = lane >= 0
    is_owned = is_present
    stride = tl.full((), 1, shape.dtype.element_ty)
    for axis in tl.static_range(len(PLAN.axes) - 1, -1, -1):
        extent = tl.load(shape + axis)
        margin = 0
        if PLAN.has_halo and PLAN.axes[axis].has_differences:
            margin = tl.where((extent > PLAN.axes[axis].side) | PLAN.axes[axis].wraps, halo, 0)
        core = PLAN.axes[axis].side - 2 * margin
        tiles = (extent + core - 1) // core
        within = lane // PLAN.axes[axis].lane_stride % PLAN.axes[axis].side - margin
        at = program % tiles * core + within
        program //= tiles
        is_owned &= (within >= 0) & (within < core) & (at < extent)
        if PLAN.has_halo and PLAN.axes[axis].wraps:
            at = (at % extent + extent) % extent
        is_present &= (at >= 0) & (at < extent)
        offset += at * stride
        coordinates, extents, strides = (
            (at,) + coordinates,
            (extent,) + extents,
            (stride,) + strides,
        )
        stride *= extent
    return Site(coordinates, extents, strides, offset, is_present, is_owned, stride.to(tl.int64))


@triton.jit
def beside(site: Site, AXIS: constexpr, STEP: constexpr, PLAN: constexpr) -> Site:
    """The entries one step along an axis."""
    at = site.coordinates[AXIS] + STEP
    is_inside = at < site.extents[AXIS] if STEP > 0 else at >= 0
    offset = site.offset + STEP * site.strides[AXIS]
    is_present = site.is_present
    if PLAN.axes[AXIS].wraps:
        lap = tl.where(is_inside, 0, STEP * site.extents[AXIS])
        at -= lap
        offset -= lap * site.strides[AXIS]
    else:
        is_present &= is_inside
    coordinates = ()
    for axis in tl.static_range(len(PLAN.axes)):
        coordinates += (at if axis == AXIS else site.coordinates[axis],)
    return Site(coordinates, site.extents, site.strides, offset, is_present, is_present, site.size)


@triton.jit
def neighbour(source: tensor, AXIS: constexpr, STEP: constexpr, PLAN: constexpr) -> tensor:
    """From the lanes of a tile with a halo, whose rim goes wrong."""
    lane = tl.arange(0, PLAN.lanes) + STEP * PLAN.axes[AXIS].lane_stride
    return tl.gather(source, lane & (PLAN.lanes - 1), 0)


@triton.jit
def planes_of(variables: tl.tuple, site: Site, PLAN: constexpr) -> tl.tuple:
    pointers = ()
    for variable in tl.static_range(len(PLAN.planes)):
        for plane in tl.static_range(tl.constexpr(PLAN.planes[variable])):
            pointers += (variables[variable] + plane * site.size,)
    return pointers


@triton.jit
def components_of(duals: tl.tuple, site: Site, PLAN: constexpr) -> tl.tuple:
    pointers = ()
    for term in tl.static_range(len(PLAN.terms)):
        for component in tl.static_range(tl.constexpr(PLAN.terms[term].components)):
            pointers += (duals[term] + component * site.size,)
    return pointers


@triton.jit
def load(pointers: tl.tuple, site: Site) -> tl.tuple:
    return [tl.load(pointer + site.offset, site.is_present, 0.0) for pointer in pointers]


@triton.jit
def store(pointers: tl.tuple, values: tl.tuple, site: Site) -> None:
    for k in tl.static_range(len(pointers)):
        tl.store(pointers[k] + site.offset, values[k], site.is_owned)


@triton.jit
def coefficient(data: Data, INDEX: constexpr, site: Site) -> tensor:
    """One number for all lanes, unless it has a map."""
    found = tl.load(data.numbers + INDEX)
    if data.maps[INDEX] is not None:
        offset = site.offset * 0
        for axis in tl.static_range(len(site.coordinates)):
            offset += site.coordinates[axis] * tl.load(data.maps[INDEX].strides + axis)
        found = found * tl.load(data.maps[INDEX].entries + offset, site.is_present, 1.0)
    return found
