"""The kernels' passes over a grid: for one term alone, and for a block's stencils together.

`csrc/jobs.hpp` describes every job. A job holds tensors, whose addresses, sizes and dtypes are read
and checked at each call.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torch_apda._kernels.base import ProxSums, dual_momentum
from torch_apda._kernels.cpp import extension
from torch_apda._kernels.grid import SETS, Grid, GridTerm, GroupedSet, VariableProx
from torch_apda._utils import aligned
from torch_apda._variables import EXTRAPOLATION, Primal, Space, Tap, Term, Variable, Vector
from torch_apda.functions import Data

_SWEEPS_A_LEVELLING = 16  # which costs about as much
_ENTRIES_A_CALL = 2**26  # of duals, summed over sweeps: about a twentieth of a second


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
class VariableRecord:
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
    variables: tuple[VariableRecord, ...]
    terms: tuple[TermRecord, ...]
    theta: float = 0.0  # the weight of the extrapolation
    momenta: tuple[float, ...] = ()  # one for each sweep


def _read_settings(record: TermRecord, term: GridTerm, like: Tensor) -> None:
    weight, factor = term.weight
    record.radius, record.delta = term.grid.values(weight, like, factor), term.delta
    if term.bounded is not None:
        record.bound = term.bounded.bound


def _set_record(grouped: GroupedSet, like: Tensor) -> SimpleNamespace:
    kind = SETS.index(type(grouped.regularizer))
    return SimpleNamespace(kind=kind, groups=grouped.groups, bound=grouped.bound(like))


def projected(grouped: GroupedSet, x: Tensor) -> Tensor:
    x = x.clone(memory_format=torch.contiguous_format)
    extension.run("projection", x.dtype, x=x, set=_set_record(grouped, x))
    return x


class TermPasses:
    def __init__(self, term: GridTerm) -> None:
        self.term, self._grid = term, grid_record(term.grid)
        self._taps = term.taps(term.grid, range(2))

    def ascend(self, y: Tensor, xs: Vector, sigma: float, metric: Tensor | None) -> Tensor:
        ascended = y.new_empty(y.shape)
        job = self._job(xs, metric, ascended)
        job.terms[0].start, job.terms[0].sigma = y.contiguous(), sigma
        extension.run("ascend", y.dtype, job)
        return ascended

    def adjoint(self, y: Tensor, like: Vector) -> Vector:
        xs = [x.new_empty(x.shape) for x in like]
        extension.run("adjoint", y.dtype, self._job(xs, y=y.contiguous()))
        return xs

    def penalty(self, xs: Vector) -> Sequence[float]:
        return [extension.run("penalty", xs[0].dtype, self._job(xs))]

    def gap_and_size(self, y: Tensor, xs: Vector, metric: Tensor | None) -> tuple[float, float]:
        sums = ProxSums(*extension.run("prox_sums", y.dtype, self._job(xs, metric, y.contiguous())))
        return sums.gap, sums.dual_norm_sq

    def _job(self, xs: Vector, metric: Tensor | None = None, y: Tensor | None = None) -> Pass:
        term, size = self.term, self.term.grid.shape.numel()
        record = TermRecord.of(term, self._taps, term.dense_gates(xs[0]))
        _read_settings(record, term, xs[0])
        record.y, record.metric = y, 1.0 if metric is None else term.grid.values(metric, xs[0])
        variables = tuple(VariableRecord(x.numel() // size, aligned(x.contiguous())) for x in xs)
        return Pass(self._grid, variables, (record,))


class BlockPasses:
    """Stencil terms on one grid, with a box and an L1 penalty on each variable at most."""

    def __init__(
        self, variables: Sequence[Variable], terms: dict[Term, GridTerm], shrinking: Sequence[Term]
    ) -> None:
        """Raises `NoKernel` unless the parts are of that kind."""
        self._variables, self._terms = variables, terms
        self._proxes = [VariableProx(variable) for variable in variables]
        grid = Grid.under(variables[0])
        for other in (*(term.grid for term in terms.values()), *map(Grid.under, variables)):
            grid = grid.joined(other)
        self._grid = grid
        self._working: dict[object, Tensor] = {}
        self._shrinkage_duals = {term.variables[0]: term.duals[0] for term in shrinking}
        variable_records = [
            VariableRecord(x.value.numel() // grid.shape.numel()) for x in variables
        ]
        term_records = []
        for term, on_grid in terms.items():
            taps = on_grid.taps(grid, [*map(variables.index, term.variables)])
            term_records.append(
                TermRecord.of(on_grid, taps, on_grid.dense_gates(variables[0].value))
            )
        self._job = Pass(grid_record(grid), (*variable_records,), (*term_records,))

    def _run(self, kernel: str) -> Any:
        return extension.run(kernel, self._variables[0].value.dtype, self._job)

    def working(self, key: object, like: Tensor) -> Tensor:
        """A tensor that is kept from step to step, since fresh pages cost more than a kernel."""
        if key not in self._working:
            self._working[key] = Space.of(like).zeros()
        return self._working[key]

    def primal_dual(self, tau: float, sigma: float, theta: float) -> None:
        job = self._current_job(tau, sigma)
        job.theta = theta
        self._run("primal_dual")
        self._release_borrowed()

    def sweep(
        self, tau: float, sigma: float, ages: range, averaged: Primal | None
    ) -> Sequence[float]:
        job = self._current_job(tau, sigma)
        for record, variable in zip(job.variables, self._variables, strict=True):
            record.point = self.working(variable, variable.value)
            if averaged and not variable.is_field:
                record.gradient = averaged[variable]
        for term_record, term in zip(job.terms, self._terms, strict=True):
            dual = term.duals[0]
            kept = dual.extrapolated
            term_record.extrapolated = self.working(dual, dual.value) if kept is None else kept
            term_record.start = term_record.extrapolated if ages.start else None
        is_exact = self._is_tv_on_lines()
        if is_exact:
            self._run("solve_lines")
        else:
            self._sweep_in_pieces(job, ages if self._terms else range(0))
        if averaged:
            return ()
        gap, *primal, dual_size = self._run("prox_sums")
        is_slow = len(ages) >= _SWEEPS_A_LEVELLING and ages.stop >= 4 * _SWEEPS_A_LEVELLING
        if (
            is_slow
            and not is_exact
            and self._is_anisotropic_tv()
            and not self._variables[0].proximals
        ):
            gap, *primal, dual_size = self._levelled((gap, *primal, dual_size))
        return 0.0 if is_exact else gap, *primal, dual_size * sigma

    def _sweep_in_pieces(self, job: Pass, ages: range) -> None:
        """Python notices Ctrl-C only between calls."""
        entries = job.grid.size * sum(term.components for term in job.terms)
        piece = max(_ENTRIES_A_CALL // max(entries, 1), 1)
        for first in range(0, len(ages) or 1, piece):
            job.momenta = tuple(map(dual_momentum, ages[first : first + piece]))
            self._run("sweep")
            for term in job.terms:
                term.start = term.extrapolated

    def proximal_points(self) -> Primal:
        self._release_borrowed()
        return {variable: self._working[variable] for variable in self._variables}

    def extrapolate(self, momentum: float, points: Primal | None) -> None:
        """Without `points` it follows a `sweep`, whose job it reuses."""
        job = self._job if points is None else self._job_at(points)
        job.theta = momentum
        self._run("extrapolate")
        self._release_borrowed()

    def _job_at(self, points: Primal) -> Pass:
        job = self._current_job(1.0, 1.0)
        for record, variable in zip(job.variables, self._variables, strict=True):
            record.point = points[variable]
        return job

    def _current_job(self, tau: float, sigma: float) -> Pass:
        """The job, with all that can change between steps read afresh."""
        job, grid = self._job, self._grid
        for record, variable, prox in zip(
            job.variables, self._variables, self._proxes, strict=True
        ):
            value, metric = variable.value, variable.metric
            record.value, record.previous = value, variable.previous
            record.previous_gradient = variable.previous_gradient
            record.extrapolation = variable.buffers.get(EXTRAPOLATION.key)
            record.gradient = None if variable.is_field else variable.gradient
            record.tau = variable.rate * tau
            record.metric = 1.0 if metric is None else grid.entries(metric, value)
            record.low, record.high, record.threshold = prox.on_grid(grid, value)
            record.set = prox.set and _set_record(prox.set, value)
            dual = self._shrinkage_duals.get(variable)
            record.threshold_dual = None if dual is None else dual.value
        for term_record, (term, on_grid) in zip(job.terms, self._terms.items(), strict=True):
            y, metric = term.duals[0].value, term.duals[0].metric
            term_record.y, term_record.sigma = y, term.scale * sigma
            _read_settings(term_record, on_grid, y)
            term_record.metric = 1.0 if metric is None else grid.values(metric, y)
        return job

    def _release_borrowed(self) -> None:
        """Let `zero_grad` free the user's tensors."""
        for record in self._job.variables:
            record.gradient = record.direction = record.point = None

    def _is_anisotropic_tv(self) -> bool:
        """Whether the prox is that of anisotropic TV alone, perhaps clipped to constant bounds."""
        if len(self._terms) != 1 or len(self._variables) > 1 or not self._grid.axes:
            return False
        (term,) = self._terms.values()
        return term.is_anisotropic_tv and self._proxes[0].is_uniform_box()

    def _is_tv_on_lines(self) -> bool:
        axes = self._job.grid.axes
        is_one_way = len(axes) == 1 and not axes[0].is_periodic
        return is_one_way and self._is_anisotropic_tv() and self._job.terms[0].components == 1

    def _levelled(self, sums: Sequence[float]) -> Sequence[float]:
        """Make the point flat wherever the dual says that it should be, if that narrows the gap."""
        point = self._working[self._variables[0]]
        rippled = point.clone()
        added = self._run("level_regions")
        gap, *others = self._run("prox_sums")
        if gap + added < sums[0]:
            return gap + added, *others
        point.copy_(rippled)
        return sums
