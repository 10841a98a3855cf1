"""From terms on a grid to the plan that kernels are compiled for."""

import math
from collections.abc import Sequence

from torch_apda._kernels.grid import Coefficient, Grid, GridTerm, Groups, NoKernel, VariableProx
from torch_apda._kernels.triton import tiles
from torch_apda._kernels.triton.records import Group, Plan, Tap, TermPlan, coefficients_before
from torch_apda._kernels.triton.walk import Walk, is_map
from torch_apda._variables import Space, TapKind

_LARGEST_GROUP = 1024  # real numbers, with each axis rounded up to a power of two
_SHORT_SPAN, _LONG_SPAN = 8, 128


def walk_over(
    space: Space,
    planes: Sequence[int] = (1,),
    terms: Sequence[tuple[GridTerm, Sequence[int]]] = (),
    prox: VariableProx | None = None,
) -> Walk:
    """Variables have `planes` of the `space`; a term comes with its inputs' indices among them."""
    if (prox and prox.set) or any(term.bounded for term, _ in terms):
        raise NoKernel("that set has a kernel only on the CPU")
    grid = Grid(space.shape, 1 + space.dtype.is_complex)
    for term, _ in terms:
        grid = grid.joined(term.grid)
    unmerged = _runs(grid, [term for term, _ in terms])
    runs = tiles.merged(unmerged)
    parts, groups = _terms_and_groups([term for term, _ in terms], runs)
    taps, factors = _taps(grid, planes, terms, unmerged)
    width = space.dtype.to_real().itemsize // 4
    words = width * (sum(planes) + sum(term.components for term in parts))
    coefficients = [*(term.weight for term, _ in terms), *(prox.coefficients() if prox else ())]
    axes = tiles.tile(runs, words)
    maps = sum(map(is_map, coefficients)) + sum(tap.is_gated for tap in taps)
    is_first_order = all(tap.second_axis < 0 for tap in taps)  # or a sweep spoils twice the rim
    with_halo = tiles.tile_with_halo(runs, words + width * maps) if is_first_order else None
    lanes = math.prod(axis.side for axis in axes)
    if lanes > _LARGEST_GROUP:
        raise NoKernel("its groups are too long")
    has_box, has_threshold = (prox.has_box, prox.has_threshold) if prox else (False, False)
    plan = Plan(lanes, axes, False, (*planes,), parts, groups, taps, has_box, has_threshold)
    if prox and prox.groups:
        plan = plan._replace(group_span=_span(prox.groups))
    sweeping = plan
    if with_halo is not None:
        lanes = math.prod(axis.side for axis in with_halo)
        sweeping = plan._replace(lanes=lanes, axes=with_halo, has_halo=True)
    return Walk(space, tuple(run.extent for run in runs), plan, sweeping, factors)


def _span(groups: Groups) -> int:
    """Few spans, so that few compilations serve a network."""
    if groups.is_entrywise:
        return 1
    return _SHORT_SPAN if groups.rows * groups.columns <= 2 * _SHORT_SPAN else _LONG_SPAN


def _runs(grid: Grid, terms: Sequence[GridTerm]) -> list[tiles.Run]:
    runs = []
    for axis, extent in enumerate(grid.shape):
        wraps = [is_periodic for other, is_periodic in grid.axes if other == axis]
        joined_by = tuple(k for k, term in enumerate(terms) if axis in term.joined_axes)
        runs.append(tiles.Run(extent, bool(wraps), any(wraps), joined_by))
    return [*runs, tiles.Run(grid.width, joined_by=tuple(range(len(terms))))]


def _terms_and_groups(
    terms: Sequence[GridTerm], runs: Sequence[tiles.Run]
) -> tuple[tuple[TermPlan, ...], tuple[Group, ...]]:
    parts, groups, first = [], [], 0
    for index, term in enumerate(terms):
        joins, at = tuple(index in run.joined_by for run in runs), coefficients_before(index)
        parts.append(TermPlan(term.components, joins, term.delta > 0, at))
        size = term.components if term.joins_components else 1
        for start in range(first, first + term.components, size):
            groups.append(Group(start, start + size, index, size == 1 and not any(joins)))
        first += term.components
    return tuple(parts), tuple(groups)


def _taps(
    grid: Grid,
    planes: Sequence[int],
    terms: Sequence[tuple[GridTerm, Sequence[int]]],
    unmerged: Sequence[tiles.Run],
) -> tuple[tuple[Tap, ...], tuple[Coefficient, ...]]:
    """The taps of all the terms, and their factors."""

    def run_and_stop(index: int) -> tuple[int, bool]:
        axis, wraps = grid.axes[index]
        return len(tiles.merged(unmerged[: axis + 1])) - 1, not wraps

    taps: list[Tap] = []
    factors, first = [], 0
    for term, inputs in terms:
        for tap in term.taps(grid, inputs):
            run, stops = (0, False) if tap.kind is TapKind.VALUE else run_and_stop(tap.axis)
            is_second = tap.kind is TapKind.SECOND_DIFFERENCE
            second = run_and_stop(tap.second_axis) if is_second else (-1, False)
            place = first + tap.component, sum(planes[: tap.variable]) + tap.plane, run
            is_difference = is_second or tap.kind is TapKind.DIFFERENCE
            factor = coefficients_before(len(terms)) + len(taps)
            taps.append(Tap(*place, is_difference, stops, factor, term.gates is not None, *second))
            factors.append(
                Coefficient(1.0 if term.gates is None else term.gates[tap.gate], tap.factor)
            )
        first += term.components
    return tuple(taps), tuple(factors)
