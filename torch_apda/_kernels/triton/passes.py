"""The launches of each pass: for one term alone, and for a block's stencils together."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torch_apda._kernels.base import ProxSums, dual_momentum
from torch_apda._kernels.grid import Coefficient, GridTerm, VariableProx
from torch_apda._kernels.triton import records, tiles
from torch_apda._kernels.triton.kernels import measures, steps
from torch_apda._kernels.triton.records import Data, Duals, coefficients_before
from torch_apda._kernels.triton.walk import Variant, Walk, new_like
from torch_apda._utils import Tensors
from torch_apda._variables import PartialSum, Primal, Term, Variable, Vector

NO_VARIABLE = [Coefficient(1.0)] * coefficients_before(0)

StepSizes = tuple[float, float]  # tau and sigma


class TermPasses:
    def __init__(self, term: GridTerm, walk: Walk) -> None:
        self.term, self.walk = term, walk

    def variant(self, name: str, metric: Tensor | None = None) -> Variant:
        return self.walk.variant(self._coefficients(metric))

    def ascend(self, y: Tensor, xs: Vector, sigma: float, metric: Tensor | None) -> Tensor:
        walk, ascended = self.walk, new_like(y)
        ys, target = walk.components([y.contiguous()]), Duals(walk.components([ascended]), None)
        arrays = self._data(metric), records.Primal(self._at(xs).points), Duals(ys, ys), target
        walk.launch(steps.ascend, *arrays, 0.0, sigma, 0.0)
        return ascended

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
                steps.ascend, data, primal, Duals(ys, ys), Duals(ys, None), theta, sigma, 0.0
            )
        walk.launch(steps.descend, data, primal, ys, self.variable.rate * tau)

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
        sizes = self.variable.rate * tau, sigma
        sums = sweep(walk, self._data(), primal, self._kept(), sizes, ages)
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
        walk.launch(steps.extrapolate, self._data(), primal, float(momentum))

    def _moving(self) -> records.Primal:
        walk, variable = self.walk, self.variable
        return records.Primal(
            xs=walk.planes([x.value for x in self._variables]),
            gradient=walk.array(variable.gradient),
            threshold_dual=self._threshold_dual(),
            previous=walk.planes([x.previous for x in self._variables]),
            previous_gradient=walk.array(variable.previous_gradient),
        )

    def _ys(self) -> Tensors:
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


def sweep(
    walk: Walk,
    data: Data,
    primal: records.Primal,
    kept: Duals,
    sizes: StepSizes,
    ages: range,
    copies: Tensors | None = None,
) -> PartialSum:
    """Launch a batch of sweeps. It returns `ProxSums`, given extrapolations.

    `kept.extrapolated` may be empty. If the duals have `copies`, those save a launch.
    """
    home = Duals(kept.ys, kept.extrapolated or tuple(map(new_like, kept.ys)))
    source = home if ages.start else Duals(copies or home.ys, copies or home.ys)
    ages = ages if kept.ys else range(0)
    if not walk.sweeping.has_halo:
        return _by_halves(walk, data, primal, source, home, sizes, ages)

    away = Duals(copies or tuple(map(new_like, kept.ys)), tuple(map(new_like, kept.ys)))
    launches, age = _launches(len(ages), walk.reach, starts_away=copies is not None), ages.start
    programs = [tiles.count(walk.sweeping.axes, walk.shape, x.halo) for x in launches]
    tally = primal.extrapolations and walk.tally(len(ProxSums._fields), programs[-1])
    for launch, count in zip(launches, programs, strict=True):
        target = home if launch.goes_home else away
        keeps_duals = launch.goes_home or not launch.finishes
        keeps_momentum = not launch.finishes or (launch.goes_home and bool(kept.extrapolated))
        flags = map(int, (launch.finishes, keeps_duals, keeps_momentum))
        arguments = data, primal, source, target, tally, *sizes, age, launch.sweeps, *flags
        walk.launch(steps.sweep, *arguments, programs=count, plan=walk.sweeping)
        source, age = target, age + launch.sweeps
    return tally.totals if tally else ()


class _Launch(NamedTuple):
    sweeps: int
    finishes: bool  # whether it also takes the proximal point, as the last one does
    goes_home: bool  # whether it reads the spare duals, and writes the state's

    @property
    def halo(self) -> int:
        return self.sweeps + self.finishes


def _launches(sweeps: int, reach: int, starts_away: bool) -> list[_Launch]:
    """A launch cannot sweep in place, so the duals go to spare buffers and back, and end at home.

    With a reach of 4, 7 sweeps are 4 that go away, and 3 that come home and finish. With a reach of
    1, 2 sweeps go away and back, and a third launch only finishes.
    """
    count = -(-(sweeps + 1) // reach)
    if count <= sweeps:  # the last one sweeps too, so it must be one that goes home
        count += (count + starts_away) % 2
    narrow, wider = divmod(sweeps + 1, count)
    halos = [narrow] * (count - wider) + [narrow + 1] * wider
    return [
        _Launch(halo - (k == count - 1), k == count - 1, k % 2 != starts_away)
        for k, halo in enumerate(halos)
    ]


def _by_halves(
    walk: Walk,
    data: Data,
    primal: records.Primal,
    source: Duals,
    home: Duals,
    sizes: StepSizes,
    ages: range,
) -> PartialSum:
    """Where no tile has room for a halo: two launches a sweep, in place."""
    (tau, sigma), points = sizes, records.Primal(primal.points)
    for age in ages:
        walk.launch(steps.descend, data, primal, source.extrapolated, tau)
        walk.launch(steps.ascend, data, points, source, home, 0.0, sigma, dual_momentum(age))
        source = home
    walk.launch(steps.descend, data, primal, home.ys, tau)
    if not primal.extrapolations:
        return ()
    tally = walk.tally(len(ProxSums._fields))
    walk.launch(measures.measure, data, primal, home.ys, tally)
    return tally.totals
