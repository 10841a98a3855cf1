"""The back end in plain PyTorch. It runs on any device, and defines the others' results."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_apda._kernels import plain_moments
from torch_apda._kernels.base import Averagings, dual_momentum, longest_step
from torch_apda._utils import (
    as_gradient,
    as_step,
    as_tensor,
    inner,
    squared_norm,
    widened,
)
from torch_apda._variables import IDENTITY, PartialSum, Primal, Term, Variable, Vector, set_metric
from torch_apda.functions import Data


class Backend:
    """PyTorch's operations. A subclass overrides what it has kernels for."""

    def __init__(self, reason: str) -> None:
        """`reason` says why no kernels run."""
        self._reason = reason

    def updates(self, variables: Sequence[Variable], terms: Sequence[Term]) -> "Updates":
        return Updates(variables, terms, self._reason)

    def squared_norm(self, x: Tensor) -> Tensor:
        """In the device's widest precision, as a tensor of one entry."""
        return squared_norm(x)[None]

    def products(self, left: Tensor, right: Tensor, weights: Tensor | None = None) -> Tensor:
        """`(left * weights) @ right.T`. The rows of `left` take the rows of `weights` in turn."""
        if weights is not None:
            left = (left.view(-1, *weights.shape) * weights).flatten(0, 1)
        return left @ right.T


def secant_sums(variable: Variable, earlier_gradient: Tensor) -> Tensor:
    """`Updates.secant` for one variable, with any gradient for the last point."""
    now, before, gradient = variable.value, variable.previous, variable.gradient
    if variable.is_rounded:  # the gradients were taken at the rounded points
        now, before = (x.to(variable.memory.dtype).to(x.dtype) for x in (now, before))
    step, size = (widened(as_step(x, variable.metric)) for x in (now - before, now))
    change, slope = (
        widened(as_gradient(x, variable.metric)) for x in (gradient - earlier_gradient, gradient)
    )
    pairs = [(step, step), (change, change), (step, change), (size, size), (slope, slope)]
    return variable.layout.partial_sum(torch.stack([torch.dot(*pair) for pair in pairs]))


class _Descent(NamedTuple):
    """The `points` that a proximal step of `tau` reaches along the `directions`."""

    points: Primal
    directions: Primal
    tau: float


class Updates:
    """The arithmetic on one block. A subclass with kernels gives the same results sooner.

    Nothing is written until all is computed, so a user's prox that raises loses nothing.
    """

    def __init__(
        self, variables: Sequence[Variable], terms: Sequence[Term], missing_kernel: str
    ) -> None:
        """`missing_kernel` says why some of it is not fused; it is empty if all is."""
        self.missing_kernel, self._variables = missing_kernel, variables
        self._terms = [term for term in terms if not term.shrinks]
        self._duals = [dual for term in self._terms for dual in term.duals]
        self._shrinking_terms = [term for term in terms if term.shrinks]
        self._last_points: Primal = {}
        self._last_imbalances: Primal = {}

    def secant(self) -> list[PartialSum]:
        """The sums of `Secant`, in the metric."""
        return [secant_sums(x, x.previous_gradient) for x in self._variables]

    def primal_dual(self, tau: float, sigma: float, theta: float) -> None:
        """Take one step of the paper's Algorithm 1."""
        needed = self._variables if self._terms else ()  # at x + theta (x - x_previous)
        x_tilde = {x: torch.lerp(x.previous, x.value, 1 + theta) for x in needed}
        y = self._ascend_all(self._ys(), x_tilde, sigma)  # prox_{sigma g*}(y + sigma A x_tilde)
        x = self._descend(y, tau)  # prox_{tau h}(x - tau (grad f(x) + A^T y))
        self._keep_duals(x, y)
        for variable, point in x.points.items():
            variable.move_to(point)

    def sweep(
        self, tau: float, sigma: float, ages: range, averaged: Primal | None = None
    ) -> PartialSum:
        """Approach `prox(x - tau grad f)` by FISTA on the dual, with a sweep for each of `ages`.

        The momentum carries on from the last call unless the first age is 0. The variables stay
        where they are. The result is `ProxSums`, unless `averaged` gradients stand in for `grad f`.
        """
        if ages and self._variables[0].rate and has_direct_prox(self._variables, self._terms):
            return self._direct_prox(tau, averaged)
        ys = extrapolated = self._ys()
        if ages.start:
            extrapolated = [y for dual in self._duals if (y := dual.extrapolated) is not None]
        start, values = extrapolated, {variable: variable.value for variable in self._variables}
        for age in ages:
            start, values = extrapolated, self._descend(extrapolated, tau, averaged).points
            new, weight = self._ascend_all(start, values, sigma), 1 + dual_momentum(age)
            extrapolated = [torch.lerp(*pair, weight) for pair in zip(ys, new, strict=True)]
            ys = new
        descent = self._descend(ys, tau, averaged)
        sums = () if averaged else self._prox_sums(descent.points, ys, start, values, sigma)
        self._keep_duals(descent, ys)
        for dual, y in zip(self._duals, extrapolated, strict=True):
            if dual.extrapolated is not None:
                dual.extrapolated.copy_(y)
        self._last_points = descent.points
        return sums

    def _direct_prox(self, tau: float, averaged: Primal | None) -> PartialSum:
        """From zero duals, one sweep is exact."""
        (variable,), (term,), (dual,) = self._variables, self._terms, self._duals
        step, sigma = variable.step_size(tau), 1 / (variable.rate * tau * term.operator.tight_gain)
        point = variable.forward_point(averaged[variable] if averaged else variable.gradient, step)
        zeros = torch.zeros_like(dual.value)
        (y,) = self.ascend(term, [zeros], {variable: point}, sigma / term.scale)
        point.sub_(self.adjoint(term, [y])[0] * step)
        self._last_points = {variable: point}
        dual.value.copy_(y)
        if averaged:
            return ()
        y = as_step(y, dual.metric)
        primal, size = self._primal_sums(variable, point), self._inner_products((y, y))
        return torch.cat([primal.new_zeros(1), primal, size / term.scale])

    def proximal_points(self) -> Primal:
        """What the last `sweep` found."""
        points, self._last_points = self._last_points, {}
        return points

    def extrapolate(self, momentum: float, points: Primal | None = None) -> None:
        """Move past the proximal points, by `momentum` times the distance from the last ones.

        They are the last `sweep`'s, unless given.
        """
        for variable, x in (points or self.proximal_points()).items():
            z = x
            if momentum and variable.rate:
                travelled = (x - variable.value).add_(variable.extrapolation)
                z = variable.project(torch.add(x, travelled, alpha=momentum))
            torch.sub(z, x, out=variable.extrapolation)
            variable.move_to(z)

    def gap(self, term: Term, points: Primal) -> PartialSum:
        """A sum of lengths' Fenchel gap at `points`, and its dual's squared length."""
        ys = [dual.value for dual in term.duals]
        gap, size = self._gap_and_size(term, ys, points, (ys, points), 1.0)
        sums: list[Any] = [gap, size * term.scale]
        return torch.stack(sums) if isinstance(gap, Tensor) else sums

    def moment_sums(self, averagings: Averagings) -> list[PartialSum]:
        """For each of these variables, its members' `MomentSums` end to end. It changes nothing."""
        found = self._last_imbalances = self.imbalances()
        return [plain_moments.moment_sums(x, found[x], averagings[x]) for x in averagings]

    def moment_step(self, averagings: Averagings, sigma: float, sweeps: int) -> None:
        """After `moment_sums`: update the running means, and take a proximal step in the metric."""
        imbalances, self._last_imbalances = self._last_imbalances, {}
        averaged, metrics = {}, {}
        for x, members in averagings.items():
            averaged[x], metrics[x] = plain_moments.average(x, imbalances.pop(x), members)
        longest = longest_step(member for members in averagings.values() for member in members)
        for x, point in self.sweep_in_metric(averaged, metrics, longest, sigma, sweeps).items():
            if x.is_adams:  # it has a step of its own
                continue
            x.previous.copy_(x.value)
            x.value.copy_(point)
            if x.keeps_gradient:
                x.previous_gradient.copy_(x.gradient)

    def sweep_in_metric(
        self, directions: Primal, metrics: Primal, longest: float, sigma: float, sweeps: int
    ) -> Primal:
        """The points after a step of 1 in these metrics, whose entries are at most `longest`.

        A parameter that has no metric is held.
        """
        held = [x for x in self._variables if x not in metrics and not x.is_field]
        metrics = metrics | {x: torch.full_like(x.value.real, 1e-30) for x in held}
        entrywise = [term for term in self._terms if term.operator.stencil is IDENTITY]
        set_metric(self._variables, entrywise, metrics)
        for dual in (dual for term in self._terms if term not in entrywise for dual in term.duals):
            dual.metric = dual.value.real.new_full((), 1 / longest)
        try:
            self.sweep(
                1.0,
                sigma,
                range(sweeps if self._duals else 0),
                {x: x.gradient for x in self._variables} | directions,
            )
        finally:
            set_metric(self._variables, self._terms, {})
        return self.proximal_points()

    def imbalances(self) -> Primal:
        """`grad f + A^T y` over all terms: zero at a minimiser, if there is no constraint."""
        total = self.plus_adjoints({x: x.gradient for x in self._variables}, self._ys())
        for term in self._shrinking_terms:
            (variable,), (dual,) = term.variables, term.duals
            is_alike = dual.layout.axis == variable.layout.axis
            total[variable] = total[variable] + (
                dual.value if is_alike else variable.layout.local(dual.value)
            )
        return total

    def ascend(self, term: Term, ys: Vector, values: Primal, sigma: float) -> Vector:
        """`prox(y + sigma A x)`, for the prox of `sigma g*`."""
        return [
            dual.ascended(y, image, dual.step_size(term.scale * sigma))
            for dual, y, image in zip(term.duals, ys, term.forward(values), strict=True)
        ]

    def adjoint(self, term: Term, ys: Vector) -> Vector:
        return term.operator.adjoint(ys)

    def penalty(self, term: Term, values: Primal) -> list[PartialSum]:
        """`g(A x)`, in which sets count as 0."""
        return [
            as_tensor(dual.regularizer._finite_value(image) * dual.layout.fraction).reshape(1)
            for dual, image in zip(term.duals, term.forward(values), strict=True)
            if not dual.regularizer._is_set
        ]

    def plus_adjoints(self, start: Primal, ys: Iterable[Tensor]) -> Primal:
        """`start + A^T y`, over the terms that do not shrink."""
        total = dict(start)
        for term, term_ys in self._by_term(ys):
            for variable, part in zip(term.variables, self.adjoint(term, term_ys), strict=True):
                total[variable] = total[variable] + part if variable in total else part
        return total

    def _ys(self) -> list[Tensor]:
        return [dual.value for dual in self._duals]

    def _by_term(self, ys: Iterable[Tensor]) -> list[tuple[Term, list[Tensor]]]:
        remaining = iter(ys)
        return [(term, [next(remaining) for _ in term.duals]) for term in self._terms]

    def _ascend_all(self, ys: Iterable[Tensor], values: Primal, sigma: float) -> list[Tensor]:
        pairs = self._by_term(ys)
        return [y for term, term_ys in pairs for y in self.ascend(term, term_ys, values, sigma)]

    def _descend(
        self, ys: Iterable[Tensor], tau: float, averaged: Primal | None = None
    ) -> _Descent:
        directions = self.plus_adjoints(averaged or {x: x.gradient for x in self._variables}, ys)
        points = {x: x.descend(direction, tau) for x, direction in directions.items()}
        return _Descent(points, directions, tau)

    def _keep_duals(self, descent: _Descent, ys: Iterable[Tensor]) -> None:
        for term in self._shrinking_terms:
            (variable,) = term.variables
            if variable.rate and variable.shrinkage:
                step = variable.step_size(descent.tau)
                forward = variable.forward_point(descent.directions[variable], step)
                if variable.shrinkage.regularizer._is_costly():
                    (dual,), pull = term.duals, (forward - descent.points[variable]) / step
                    dual.value.copy_(variable.shrinkage.whole(pull))
                else:
                    term.duals[0].value.copy_(variable.shrinkage.subgradient(forward, step))
        for dual, y in zip(self._duals, ys, strict=True):
            dual.value.copy_(y)

    def _prox_sums(
        self, points: Primal, ys: list[Tensor], start: list[Tensor], values: Primal, sigma: float
    ) -> Tensor:
        """The sums at `points`. The last sweep made `ys` from `start` and `values`."""
        primal = torch.stack([self._primal_sums(*pair) for pair in points.items()]).sum(0)
        gap = dual_size = primal.new_zeros(())
        for (term, new), (_, old) in zip(self._by_term(ys), self._by_term(start), strict=True):
            term_gap, term_size = self._gap_and_size(term, new, points, (old, values), sigma)
            gap, dual_size = gap + term_gap, dual_size + term_size
        return torch.cat([gap[None], primal, dual_size[None]])

    def _gap_and_size(
        self, term: Term, ys: Vector, points: Primal, start: tuple[Vector, Primal], sigma: float
    ) -> tuple[Data, Data]:
        """The Fenchel gap at `points`, and the duals' squared length.

        `start` has the duals and the values from which `ascend` made `ys`.
        """
        gap: Data = 0.0
        size: Data = 0.0
        for index, (dual, image) in enumerate(zip(term.duals, term.forward(points), strict=True)):

            def touch(index: int = index) -> Tensor:
                step = term.duals[index].step_size(term.scale * sigma)
                return term.forward(start[1])[index] + (start[0][index] - ys[index]) / step

            fraction = dual.layout.fraction
            gap = gap + dual.regularizer._gap(image, ys[index], touch).reshape(()) * fraction
            size = size + squared_norm(as_step(ys[index], dual.metric)) * fraction / term.scale
        return gap, size

    def _primal_sums(self, variable: Variable, x: Tensor) -> Tensor:
        """The four of `ProxSums` that need no dual."""
        vectors = x - variable.value, variable.extrapolation, x
        step, lead, x = (as_step(vector, variable.metric) for vector in vectors)
        sums = self._inner_products((step, step), (step, lead), (lead, lead), (x, x))
        return variable.layout.partial_sum(sums)

    def _inner_products(self, *pairs: tuple[Tensor, Tensor]) -> Tensor:
        return torch.stack([inner(*pair) for pair in pairs])


def has_direct_prox(variables: Sequence[Variable], terms: Sequence[Term]) -> bool:
    """Whether the only prox is that of one term through a tight operator, with one step size."""
    if len(variables) > 1 or len(terms) != 1 or len(terms[0].duals) > 1:
        return False
    (x,) = variables
    has_one_step = x.metric is None or x.needs_one_step
    return bool(terms[0].operator.tight_gain) and has_one_step and not x.proximals
