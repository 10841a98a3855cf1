"""The updates, in plain PyTorch. They define the results of the fused kernels."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_apda import sweeps
from torch_apda._numbers import inner, squared_norm
from torch_apda.operators.base import Identity
from torch_apda.problem.term import Dual, Term
from torch_apda.problem.variable import Variable

Primal = dict[Variable, Tensor]


class ProxRequest(NamedTuple):
    tau: float
    tolerance: float  # see `sweeps.is_accurate`
    most_sweeps: int
    resume: bool = False  # keep the dual momentum, because the subproblem is the last one again


class Block:
    """Variables that terms tie together. Separate blocks share only their step sizes."""

    fused = False

    def __init__(self, variables: list[Variable], terms: list[Term]) -> None:
        self.variables, self.terms = variables, terms
        self.duals = [dual for term in terms for dual in term.duals]
        self.dual_scales = [term.scale for term in terms for _ in term.duals]
        # A bound on the norm of all the operators together, each weighted by its dual step.
        self.norm = max(
            math.sqrt(sum(term.scale * term.norm**2 for term in terms if own in term.variables))
            for own in variables
        )
        self.roundoff = max(torch.finfo(own.value.dtype).eps for own in variables) / 2
        self.layout = next(
            (own.layout for own in variables if own.layout.axis is not None), variables[0].layout
        )
        # Whether one dual sweep, or none, solves the prox exactly.
        self.closed_form = not terms or (
            len(terms) == 1 and type(terms[0].module) is Identity and not variables[0].constraint
        )
        self._share = self.layout.share
        self.counters: dict[str, Any] = variables[0].store.entries
        self._proximal: Primal = {}
        self.copied_limits: list[tuple[Tensor, Tensor]] = []  # weights or bounds, and as they were

    def values(self) -> Primal:
        return {variable: variable.value for variable in self.variables}

    def images(self, values: Primal) -> list[Tensor]:
        """`A x`, a tensor for each dual."""
        return [image for term in self.terms for image in term.forward(values)]

    def pulled(self, ys: Iterable[Tensor], start: Primal) -> Primal:
        """`start + A^T y`."""
        total, remaining = dict(start), iter(ys)
        for term in self.terms:
            parts = term.operator.adjoint([next(remaining) for _ in term.duals])
            for variable, part in zip(term.variables, parts, strict=True):
                total[variable] = total[variable] + part if variable in total else part
        return total

    def directions(self, ys: Iterable[Tensor]) -> Primal:
        """`grad f + A^T y`."""
        return self.pulled(ys, {variable: variable.gradient for variable in self.variables})

    def ascend(self, ys: list[Tensor], values: Primal, sigma: float) -> list[tuple[Tensor, Tensor]]:
        """For each dual, `y + sigma A x` and its image under the prox of `sigma g*`."""
        pairs = []
        for dual, scale, y, image in zip(
            self.duals, self.dual_scales, ys, self.images(values), strict=True
        ):
            moved = torch.add(y, image, alpha=scale * sigma)
            pairs.append((moved, dual.regularizer.prox_conjugate(moved, scale * sigma)))
        return pairs

    def measure(self) -> Tensor | tuple[float, ...]:
        """This rank's share of `stepsize.Secant`."""
        return torch.stack([own.secant(own.previous_gradient) for own in self.variables]).sum(0)

    def primal_dual(self, tau: float, sigma: float, theta: float) -> None:
        """The three updates of Algorithm 1."""
        extrapolated = {
            own: torch.add(own.value, own.value - own.previous, alpha=theta)
            for own in self.variables
        }
        ys = [y for _, y in self.ascend([dual.value for dual in self.duals], extrapolated, sigma)]
        xs = {own: own.descend(direction, tau) for own, direction in self.directions(ys).items()}
        for dual, y in zip(self.duals, ys, strict=True):
            dual.value.copy_(y)
        self.move_to(xs)

    def move_to(self, xs: Primal) -> None:
        for variable, x in xs.items():
            variable.remember()
            variable.value.copy_(x)

    def prox(self, request: ProxRequest) -> tuple[float, ...]:
        """Find the proximal gradient point by FISTA on the dual, for `extrapolate` to move to.

        Return this rank's share of `sweeps.ProxSums`, then 1 if the point is inaccurate, else 0.
        """
        counters, tau = self.counters, request.tau * largest_rate([self])
        steps = (tau, 1 / (tau * (self.norm or 1) ** 2), request.tolerance, self.roundoff)
        if self.closed_form:
            found = self._sweep(steps, (0, len(self.terms), len(self.terms)))
            return 0.0, *[total * self._share for total in found[1:-1]], 0.0
        age = counters["sweep_age"] if request.resume else 0
        batch = min(counters["sweep_batch"] or 1, request.most_sweeps)
        found = self._sweep(steps, (age, batch, request.most_sweeps))
        sums, done, count = found[:-1], int(found[-1]), self.layout.ranks.count
        counters["sweep_age"], counters["sweep_batch"] = age + done, sweeps.first_batch(batch, done)
        missed = done == request.most_sweeps and not sweeps.is_accurate(sums, steps)
        if count > 1:  # every rank holds the same sums
            sums = tuple(total / count for total in sums)
        return *sums, float(missed)

    def _sweep(self, steps: sweeps.Steps, budget: sweeps.Budget) -> tuple[float, ...]:
        """Return `sweeps.ProxSums` and the number of sweeps: this rank's, if `closed_form`."""
        tau, sigma = steps[0] / largest_rate([self]), steps[1]
        age, batch, most = budget
        ys = [dual.value for dual in self.duals]
        ahead = [dual.buffers["ahead"] for dual in self.duals] if age else ys
        done, pairs = 0, []
        while True:
            for sweep in range(age + done, age + done + batch):
                pairs = self.ascend(ahead, self._primal(ahead, tau), sigma)
                push = 1 + sweeps.dual_momentum(sweep)
                ahead = [
                    torch.lerp(old, new, push) for old, (_, new) in zip(ys, pairs, strict=True)
                ]
                ys = [new for _, new in pairs]
            done += batch
            self._proximal = self._primal(ys, tau)
            sums = self._prox_sums(pairs, sigma)
            if done >= most or sweeps.is_accurate(sums, steps):
                break
            batch = sweeps.next_batch(done, most)
        for dual, y, leading in zip(self.duals, ys, ahead, strict=True):
            dual.value.copy_(y)
            dual.buffers["ahead"].copy_(leading)
        return (*sums, done)

    def _primal(self, ys: list[Tensor], tau: float) -> Primal:
        return {own: own.descend(direction, tau) for own, direction in self.directions(ys).items()}

    def _prox_sums(self, pairs: list[tuple[Tensor, Tensor]], sigma: float) -> sweeps.ProxSums:
        exchanges = self.layout.axis is not None and not self.closed_form

        def weight(part: Variable | Dual) -> float:
            return part.layout.share if exchanges else 1.0

        columns = []
        for own, x in self._proximal.items():
            step, lead = x - own.value, own.buffers["lead"]
            sums = [squared_norm(step), inner(step, lead), squared_norm(lead), squared_norm(x)]
            columns.append(torch.stack(sums) * weight(own))
        primal = torch.stack(columns).sum(0)
        gap = dual_size = primal.new_zeros(())
        if not self.closed_form:
            for dual, scale, (moved, y), image in zip(
                self.duals, self.dual_scales, pairs, self.images(self._proximal), strict=True
            ):
                touch = (moved - y) / (scale * sigma)
                gap = gap + dual.regularizer._gap(image, y, touch).reshape(()) * weight(dual)
                dual_size = dual_size + squared_norm(y) * (weight(dual) / scale)
        total = torch.cat([gap[None], primal, dual_size[None]])
        return sweeps.ProxSums(*(self.layout.ranks.total(total) if exchanges else total.tolist()))

    def extrapolate(self, momentum: float) -> None:
        """Move past the proximal point, by `momentum` times the way from the last one."""
        xs = {}
        for own, x in self._proximal.items():
            lead = own.buffers["lead"]
            xs[own] = x
            if momentum and own.rate:
                xs[own] = own.prox(torch.add(x, x - own.value + lead, alpha=momentum), 0)
            torch.sub(xs[own], x, out=lead)
        self.move_to(xs)
        self._proximal = {}


def largest_rate(blocks: list[Block]) -> float:
    """The largest `lr` in this step."""
    largest = 0.0
    for block in blocks:
        for variable in block.variables:
            largest = variable.rate if variable.rate > largest else largest
    return largest
