"""The kernels' passes over a grid: for one term alone, and for a block's stencils together."""

from collections.abc import Sequence

from torch import Tensor

from torch_apda.backends.fused.grid import Coefficient, GridTerm, VariableProx
from torch_apda.backends.triton import records
from torch_apda.backends.triton.kernels import duals, measures, primals
from torch_apda.backends.triton.records import Data, Duals, coefficients_before
from torch_apda.backends.triton.sweeping import sweep
from torch_apda.backends.triton.walk import Variant, Walk, new_like
from torch_apda.model import Primal, Term, Variable, Vector
from torch_apda.storage import PartialSum

NO_VARIABLE = [Coefficient(1.0)] * coefficients_before(0)


class TermPasses:
    def __init__(self, term: GridTerm, walk: Walk) -> None:
        self.term, self.walk = term, walk

    def variant(self, name: str, metric: Tensor | None = None) -> Variant:
        return self.walk.variant(self._coefficients(metric))

    def ascend(self, y: Tensor, xs: Vector, sigma: float, metric: Tensor | None) -> Tensor:
        walk, ascended = self.walk, new_like(y)
        ys, target = walk.components([y.contiguous()]), Duals(walk.components([ascended]), None)
        arrays = self._data(metric), records.Primal(self._at(xs).points), Duals(ys, ys), target
        walk.launch(duals.ascend, *arrays, 0.0, sigma, 0.0)
        return ascended

    def adjoint(self, y: Tensor, like: Vector) -> Vector:
        walk, xs = self.walk, [new_like(x) for x in like]
        walk.launch(primals.adjoint, self._data(), self._at(xs), walk.components([y.contiguous()]))
        return xs

    def penalty(self, xs: Vector) -> PartialSum:
        tally = self.walk.tally(1)
        self.walk.launch(measures.measure, self._data(), self._at(xs), None, tally)
        return tally.totals

    def gap_and_size(self, y: Tensor, xs: Vector, metric: Tensor | None) -> Tensor:
        walk, tally = self.walk, self.walk.tally(2)
        ys = walk.components([y.contiguous()])
        walk.launch(measures.measure, self._data(metric), self._at(xs), ys, tally)
        return tally.totals

    def _at(self, xs: Vector) -> records.Primal:
        return records.Primal(points=self.walk.planes([x.contiguous() for x in xs]))

    def _data(self, metric: Tensor | None = None) -> Data:
        return self.walk.data(self._coefficients(metric))

    def _coefficients(self, metric: Tensor | None) -> list[Coefficient]:
        return [*NO_VARIABLE, *_of_term(self.term, metric, 1.0)]


class BlockPasses:
    """One parameter with its fields, its stencil terms, and a box and an L1 penalty at most."""

    def __init__(
        self,
        variables: Sequence[Variable],
        terms: dict[Term, GridTerm],
        shrinking: Sequence[Term],
        walk: Walk,
    ) -> None:
        self.walk, self._variables, self._terms = walk, variables, terms
        self.variable, self.prox = variables[0], VariableProx(variables[0])
        self._duals = [term.duals[0] for term in terms]
        self._shrinkage_dual = shrinking[0].duals[0] if shrinking else None
        self._points: Primal = {}

    def variant(self, name: str, *options: bool) -> Variant:
        found = self.walk.variant(self._present_coefficients(), *options)
        return found._replace(has_threshold_dual=self._shrinkage_dual is not None)

    def secant(self) -> Tensor:
        walk, tally = self.walk, self.walk.tally(5)
        walk.launch(measures.secant, self._data(), self._moving(), tally)
        return tally.totals

    def primal_dual(self, tau: float, sigma: float, theta: float) -> None:
        walk, data, ys, primal = self.walk, self._data(), self._ys(), self._moving()
        if ys:
            walk.launch(
                duals.ascend, data, primal, Duals(ys, ys), Duals(ys, None), theta, sigma, 0.0
            )
        walk.launch(primals.descend, data, primal, ys, self.variable.rate * tau)

    def sweep(self, tau: float, sigma: float, ages: range, averaged: Primal | None) -> PartialSum:
        walk, variables = self.walk, self._variables
        points = {x: new_like(x.value) for x in variables}
        primal = records.Primal(
            xs=walk.planes([x.value for x in variables]),
            gradient=walk.array(averaged[self.variable] if averaged else self.variable.gradient),
            points=walk.planes([*points.values()]),
            threshold_dual=self._threshold_dual(),
            extrapolations=None if averaged else walk.planes([x.extrapolation for x in variables]),
        )
        steps = self.variable.rate * tau, sigma
        sums = sweep(walk, self._data(), primal, self._kept(), steps, ages)
        self._points = points
        return sums

    def proximal_points(self) -> Primal:
        points, self._points = self._points, {}
        return points

    def extrapolate(self, momentum: float, points: Primal | None) -> None:
        walk, points = self.walk, points or self.proximal_points()
        primal = self._moving()._replace(
            points=walk.planes([points[x] for x in self._variables]),
            extrapolations=walk.planes([x.extrapolation for x in self._variables]),
        )
        walk.launch(primals.extrapolate, self._data(), primal, float(momentum))

    def _moving(self) -> records.Primal:
        walk, variable = self.walk, self.variable
        return records.Primal(
            xs=walk.planes([x.value for x in self._variables]),
            gradient=walk.array(variable.gradient),
            threshold_dual=self._threshold_dual(),
            previous=walk.planes([x.previous for x in self._variables]),
            previous_gradient=walk.array(variable.previous_gradient),
        )

    def _ys(self) -> tuple[Tensor, ...]:
        return self.walk.components([dual.value for dual in self._duals])

    def _kept(self) -> Duals:
        """There are no extrapolated duals if the stepper keeps no momentum."""
        leading = [y for dual in self._duals if (y := dual.extrapolated) is not None]
        return Duals(self._ys(), self.walk.components(leading) if leading else ())

    def _threshold_dual(self) -> Tensor | None:
        dual = self._shrinkage_dual
        return None if dual is None else self.walk.array(dual.value)

    def _data(self) -> Data:
        return self.walk.data(self._present_coefficients())

    def _present_coefficients(self) -> list[Coefficient]:
        return self._coefficients(self.variable.metric, [dual.metric for dual in self._duals])

    def _coefficients(
        self, metric: Tensor | None, dual_metrics: Sequence[Tensor | None]
    ) -> list[Coefficient]:
        found = [*self.prox.coefficients(), Coefficient(1.0 if metric is None else metric)]
        for (term, on_grid), dual_metric in zip(self._terms.items(), dual_metrics, strict=True):
            found += _of_term(on_grid, dual_metric, term.scale)
        return found


def _of_term(term: GridTerm, metric: Tensor | None, scale: float) -> list[Coefficient]:
    step = Coefficient(1.0 if metric is None else metric, scale)
    return [term.weight, step, Coefficient(term.delta)]
