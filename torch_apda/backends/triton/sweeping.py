"""The launches that make up a batch of sweeps. They return `ProxSums`, given extrapolations."""

from typing import NamedTuple

from torch import Tensor

from torch_apda.backends.base import ProxSums, dual_momentum
from torch_apda.backends.triton import tiles
from torch_apda.backends.triton.kernels import duals, measures, primals, sweeps
from torch_apda.backends.triton.records import Data, Duals, Primal
from torch_apda.backends.triton.walk import Walk, new_like
from torch_apda.storage import PartialSum

Steps = tuple[float, float]  # tau and sigma


def sweep(
    walk: Walk,
    data: Data,
    primal: Primal,
    kept: Duals,
    steps: Steps,
    ages: range,
    copies: tuple[Tensor, ...] | None = None,
) -> PartialSum:
    """`kept.extrapolated` may be empty. If the duals have `copies`, those save a launch."""
    home = Duals(kept.ys, kept.extrapolated or tuple(map(new_like, kept.ys)))
    source = home if ages.start else Duals(copies or home.ys, copies or home.ys)
    ages = ages if kept.ys else range(0)
    if not walk.sweeping.has_halo:
        return _by_halves(walk, data, primal, source, home, steps, ages)

    away = Duals(copies or tuple(map(new_like, kept.ys)), tuple(map(new_like, kept.ys)))
    launches, age = _launches(len(ages), walk.reach, starts_away=copies is not None), ages.start
    programs = [tiles.count(walk.sweeping.axes, walk.shape, x.halo) for x in launches]
    tally = primal.extrapolations and walk.tally(len(ProxSums._fields), programs[-1])
    for launch, count in zip(launches, programs, strict=True):
        target = home if launch.goes_home else away
        keeps_duals = launch.goes_home or not launch.finishes
        keeps_momentum = not launch.finishes or (launch.goes_home and bool(kept.extrapolated))
        flags = map(int, (launch.finishes, keeps_duals, keeps_momentum))
        arguments = data, primal, source, target, tally, *steps, age, launch.sweeps, *flags
        walk.launch(sweeps.sweep, *arguments, programs=count, plan=walk.sweeping)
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
    walk: Walk, data: Data, primal: Primal, source: Duals, home: Duals, steps: Steps, ages: range
) -> PartialSum:
    """Where no tile has room for a halo: two launches a sweep, in place."""
    (tau, sigma), points = steps, Primal(primal.points)
    for age in ages:
        walk.launch(primals.descend, data, primal, source.extrapolated, tau)
        walk.launch(duals.ascend, data, points, source, home, 0.0, sigma, dual_momentum(age))
        source = home
    walk.launch(primals.descend, data, primal, home.ys, tau)
    if not primal.extrapolations:
        return ()
    tally = walk.tally(len(ProxSums._fields))
    walk.launch(measures.measure, data, primal, home.ys, tally)
    return tally.totals
