"""The updates' pieces, in plain PyTorch. They define the results of the fused kernels."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_apda.model.term import Primal, Term
from torch_apda.model.variable import Variable
from torch_apda.prox import accuracy
from torch_apda.utils.numbers import inner, squared_norm

Share = Tensor | Sequence[float]  # one block's and one rank's part of a few sums

# The values of a block's "started" counter.
UNSTARTED, STARTED_WITHOUT_LOSS, STARTED_WITH_LOSS = range(3)


class Descent(NamedTuple):
    """The `points` that a proximal step of `tau` reaches along the `directions`."""

    points: Primal
    directions: Primal
    tau: float


def stacked_norm(variables: Iterable[Variable], terms: Sequence[Term]) -> float:
    """A bound on the norm of the operators together, each weighted by its dual step."""
    return max(
        math.sqrt(sum(term.scale * term.norm**2 for term in terms if own in term.variables))
        for own in variables
    )


class Block:
    """Variables that terms tie together. Separate blocks share only their step sizes."""

    fused = False
    has_one_pass = False  # whether it has `primal_dual`
    is_all_kernels = False  # whether a step calls no PyTorch operation

    def __init__(self, variables: list[Variable], terms: list[Term]) -> None:
        self.variables, self.terms = variables, terms
        self.dual_terms = [term for term in terms if not term.shrinks]  # those that sweeps solve
        self.duals = [dual for term in self.dual_terms for dual in term.duals]
        self.shrinkage_duals = {term.variables[0]: term.duals[0] for term in terms if term.shrinks}
        self.has_cheap_sweeps = all(term.is_stencil for term in self.dual_terms)
        self.norm = 0.0
        self.roundoff = max(torch.finfo(own.value.dtype).eps for own in variables) / 2
        self.counters: dict[str, Any] = variables[0].buffers.store.entries
        self.members: Sequence[Block] = ()  # the blocks that this one stands for, if it is a pack
        self._descent: Descent | None = None

    def has_gradient(self) -> bool:
        return any(variable.parameter.grad is not None for variable in self.variables)

    def has_started(self) -> bool:
        if self.members:
            return all(member.has_started() for member in self.members)
        return self.counters["started"] != UNSTARTED

    def start(self) -> bool:
        """Note the first step, or the first gradient. Return whether this is either."""
        if self.counters["started"] == STARTED_WITH_LOSS:
            return False
        started = STARTED_WITH_LOSS if self.has_gradient() else STARTED_WITHOUT_LOSS
        is_new, self.counters["started"] = self.counters["started"] != started, started
        return sum(member.start() for member in self.members) > 0 if self.members else is_new

    def set_metric(self, metrics: dict[Variable, Tensor]) -> None:
        """Use these metrics, by parameter. Fields take their parameter's, and duals follow."""
        for own in self.variables:
            if own.is_field:
                owner = next(other for other in self.variables if other.parameter is own.parameter)
                own.metric = owner.layout.gathered(metrics[owner]) if metrics else None
            else:
                own.metric = metrics.get(own)
        for term in self.dual_terms:
            term.fit_dual_metric()

    def values(self) -> Primal:
        return {variable: variable.value for variable in self.variables}

    def ys(self) -> list[Tensor]:
        return [dual.value for dual in self.duals]

    def _by_term(self, ys: Iterable[Tensor]) -> list[tuple[Term, list[Tensor]]]:
        remaining = iter(ys)
        return [(term, [next(remaining) for _ in term.duals]) for term in self.dual_terms]

    def pulled(self, ys: Iterable[Tensor], start: Primal) -> Primal:
        """`start + A^T y`."""
        total = dict(start)
        for term, own_ys in self._by_term(ys):
            for variable, part in zip(term.variables, term.adjoint(own_ys), strict=True):
                total[variable] = total[variable] + part if variable in total else part
        return total

    def directions(self, ys: Iterable[Tensor]) -> Primal:
        """`grad f + A^T y`."""
        return self.pulled(ys, {variable: variable.gradient for variable in self.variables})

    def imbalances(self) -> Primal:
        """The directions with the shrinkage's dual added: zero at a minimiser, if unconstrained."""
        total = self.directions(self.ys())
        for own, dual in self.shrinkage_duals.items():
            total[own] = total[own] + own.layout.part_of(dual.value, dual.layout)
        return total

    def measure(self, wide: bool) -> list[Share]:
        """This rank's shares of `step_rules.Secant`."""
        return [own.secant(own.previous_gradient, wide) for own in self.variables]

    def extrapolated(self, theta: float) -> Primal:
        """`x + theta (x - x_previous)`, for the variables that operators act on."""
        if not self.dual_terms:
            return {}
        return {own: torch.lerp(own.previous, own.value, 1 + theta) for own in self.variables}

    def ascend(self, ys: Iterable[Tensor], values: Primal, sigma: float) -> list[Tensor]:
        """`prox(y + sigma A x)`, for the prox of `sigma g*`."""
        return [y for term, own in self._by_term(ys) for y in term.ascend(own, values, sigma)]

    def descend(self, ys: Iterable[Tensor], tau: float) -> Descent:
        """`prox(x - tau (grad f + A^T y))`, for the prox of `tau h`."""
        directions = self.directions(ys)
        points = {own: own.descend(direction, tau) for own, direction in directions.items()}
        return Descent(points, directions, tau)

    def accept(self, descent: Descent, ys: Iterable[Tensor]) -> None:
        """Make these the iterates."""
        self._keep_duals(descent, ys)
        self.move_to(descent.points)

    def _keep_duals(self, descent: Descent, ys: Iterable[Tensor]) -> None:
        for own, dual in self.shrinkage_duals.items():
            if own.rate and own.shrinkage:
                step = own.step_size(descent.tau)
                forward = own.forward_point(descent.directions[own], step)
                dual.value.copy_(own.shrinkage.subgradient(forward, step))
        for dual, y in zip(self.duals, ys, strict=True):
            dual.value.copy_(y)

    def move_to(self, xs: Primal) -> None:
        for variable, x in xs.items():
            variable.remember()
            variable.value.copy_(x)

    def primal_dual(self, tau: float, sigma: float, theta: float) -> None:
        """`extrapolated`, `ascend`, `descend` and `accept` in one, if it `has_one_pass`."""
        raise NotImplementedError

    def dual_step(self, tau: float) -> float:
        """The longest step with which sweeps solve the prox of `tau`."""
        return 1 / (tau * largest_rate([self]) * (self.norm or 1) ** 2)

    def sweep(self, tau: float, ages: range, measure: bool = True) -> Share:
        """Approach the proximal gradient point by FISTA on the dual, a sweep for each of `ages`.

        The momentum carries on from the last call unless the first age is 0. `extrapolate` moves
        to the point. If `measure`, the result is this rank's share of `accuracy.ProxSums`.
        """
        sigma, ys = self.dual_step(tau), self.ys()
        ahead = [dual.buffers["ahead"] for dual in self.duals] if ages.start else ys
        origin, values = ahead, self.values()
        for age in ages if self.duals else ():
            origin, values = ahead, self.descend(ahead, tau).points
            new = self.ascend(origin, values, sigma)
            push = 1 + accuracy.dual_momentum(age)
            ahead, ys = [torch.lerp(*pair, push) for pair in zip(ys, new, strict=True)], new
        self._descent = self.descend(ys, tau)
        sums = self._prox_sums(self._descent.points, ys, origin, values, sigma) if measure else ()
        self._keep_duals(self._descent, ys)
        for dual, leading in zip(self.duals, ahead, strict=True):
            if "ahead" in dual.buffers:
                dual.buffers["ahead"].copy_(leading)
        return sums

    def _prox_sums(
        self, points: Primal, ys: list[Tensor], origin: list[Tensor], values: Primal, sigma: float
    ) -> Tensor:
        """The sums at `points`. The last sweep made `ys` from `origin` and `values`."""
        columns = []
        for own, x in points.items():
            step, lead = x - own.value, own.buffers["lead"]
            if own.metric is not None:
                root = own.metric.sqrt()
                step, lead, x = step / root, lead / root, x / root
            sums = [squared_norm(step), inner(step, lead), squared_norm(lead), squared_norm(x)]
            columns.append(own.layout.shared(torch.stack(sums)))
        primal = torch.stack(columns).sum(0)
        gap = dual_size = primal.new_zeros(())
        for (term, new), (_, old) in zip(self._by_term(ys), self._by_term(origin), strict=True):
            own_gap, own_size = term.gap_and_size(new, points, (old, values), sigma)
            gap, dual_size = gap + own_gap, dual_size + own_size
        return torch.cat([gap[None], primal, dual_size[None]])

    def proximal_points(self) -> Primal:
        """What the last `sweep` found."""
        assert self._descent is not None
        points, self._descent = self._descent.points, None
        return points

    def extrapolate(self, momentum: float) -> None:
        """Move past the proximal point, by `momentum` times the distance from the last one."""
        xs = {}
        for own, x in self.proximal_points().items():
            lead = own.buffers["lead"]
            xs[own] = x
            if momentum and own.rate:
                xs[own] = own.project(torch.add(x, (x - own.value).add_(lead), alpha=momentum))
            torch.sub(xs[own], x, out=lead)
        self.move_to(xs)

    def drop_momentum(self) -> None:
        for variable in self.variables:
            variable.buffers["lead"].zero_()


def largest_rate(blocks: Iterable[Block]) -> float:
    """The largest `lr` in this step."""
    largest = 0.0
    for block in blocks:
        for variable in block.variables:
            largest = variable.rate if variable.rate > largest else largest
    return largest
