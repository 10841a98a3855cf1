"""The kernels' passes over a grid: for one term alone, and for a block's stencils together."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torch_apda.backends.base import ProxSums, dual_momentum
from torch_apda.backends.cpp import extension, jobs
from torch_apda.backends.fused.grid import SETS, Grid, GridTerm, GroupedSet, VariableProx
from torch_apda.model import EXTRAPOLATION, Primal, Term, Variable, Vector
from torch_apda.storage import Space
from torch_apda.utils import aligned

_SWEEPS_A_LEVELLING = 16  # which costs about as much
_ENTRIES_A_CALL = 2**26  # of duals, summed over sweeps: about a twentieth of a second


def _read_settings(record: jobs.TermRecord, term: GridTerm, like: Tensor) -> None:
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
        self.term, self._grid = term, jobs.grid_record(term.grid)
        self._taps = term.taps(term.grid, range(2))

    def ascend(self, y: Tensor, xs: Vector, sigma: float, metric: Tensor | None) -> Tensor:
        ascended = y.new_empty(y.shape)
        job = self._job(xs, metric, ascended)
        job.terms[0].start, job.terms[0].sigma = y.contiguous(), sigma
        extension.run("ascend", y.dtype, job)
        return ascended

    def adjoint(self, y: Tensor, like: Vector) -> Vector:
        xs = [torch.empty(x.shape, dtype=x.dtype, device=x.device) for x in like]
        extension.run("adjoint", y.dtype, self._job(xs, y=y.contiguous()))
        return xs

    def penalty(self, xs: Vector) -> Sequence[float]:
        return [extension.run("penalty", xs[0].dtype, self._job(xs))]

    def gap_and_size(self, y: Tensor, xs: Vector, metric: Tensor | None) -> tuple[float, float]:
        sums = ProxSums(*extension.run("prox_sums", y.dtype, self._job(xs, metric, y.contiguous())))
        return sums.gap, sums.dual_norm_sq

    def _job(self, xs: Vector, metric: Tensor | None = None, y: Tensor | None = None) -> jobs.Pass:
        term, size = self.term, self.term.grid.shape.numel()
        record = jobs.TermRecord.of(term, self._taps, term.dense_gates(xs[0]))
        _read_settings(record, term, xs[0])
        record.y, record.metric = y, 1.0 if metric is None else term.grid.values(metric, xs[0])
        variables = tuple(jobs.Variable(x.numel() // size, aligned(x.contiguous())) for x in xs)
        return jobs.Pass(self._grid, variables, (record,))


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
        variable_records = [jobs.Variable(x.value.numel() // grid.shape.numel()) for x in variables]
        term_records = []
        for term, on_grid in terms.items():
            taps = on_grid.taps(grid, [*map(variables.index, term.variables)])
            term_records.append(
                jobs.TermRecord.of(on_grid, taps, on_grid.dense_gates(variables[0].value))
            )
        self._job = jobs.Pass(jobs.grid_record(grid), (*variable_records,), (*term_records,))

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

    def _sweep_in_pieces(self, job: jobs.Pass, ages: range) -> None:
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

    def _job_at(self, points: Primal) -> jobs.Pass:
        job = self._current_job(1.0, 1.0)
        for record, variable in zip(job.variables, self._variables, strict=True):
            record.point = points[variable]
        return job

    def _current_job(self, tau: float, sigma: float) -> jobs.Pass:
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
