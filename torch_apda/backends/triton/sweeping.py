"""The launches that make up a batch of sweeps. They return `ProxSums`, given extrapolations."""

from torch import Tensor

from torch_apda.backends.base import ProxSums, dual_momentum
from torch_apda.backends.triton import tiles
from torch_apda.backends.triton.kernels import duals, measures, primals, sweeps
from torch_apda.backends.triton.records import Data, Duals, Primal
from torch_apda.backends.triton.walk import Walk, new_like
from torch_apda.storage.ranks import PartialSum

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

    # The duals go back and forth between two sets of buffers, and must end at home.
    away = Duals(copies or tuple(map(new_like, kept.ys)), tuple(map(new_like, kept.ys)))
    is_away, age = copies is not None, ages.start
    halos = _halos(len(ages), walk.reach, is_away)
    programs = {halo: tiles.count(walk.sweeping.axes, walk.shape, halo) for halo in set(halos)}
    tally = primal.extrapolations and walk.tally([len(ProxSums._fields)], programs[halos[-1]])
    for index, halo in enumerate(halos):
        target, finishes = home if is_away else away, index == len(halos) - 1
        keeps_duals = is_away or not finishes
        keeps_momentum = not finishes or (is_away and bool(kept.extrapolated))
        flags = map(int, (finishes, keeps_duals, keeps_momentum))
        arguments = data, primal, source, target, tally, *steps, age, halo - finishes, *flags
        walk.launch(sweeps.sweep, *arguments, programs=programs[halo], plan=walk.sweeping)
        source, is_away, age = target, not is_away, age + halo
    return tally.totals if tally else ()


def _halos(sweeps: int, reach: int, is_away: bool) -> list[int]:
    """Each launch's: one entry for each of its sweeps, and one more if it is the last.

    A launch that sweeps must move the duals. A last one that does not can leave them at home.
    """
    launches = -(-(sweeps + 1) // reach)
    if launches <= sweeps:
        launches += (launches + is_away) % 2
    narrow, wider = divmod(sweeps + 1, launches)
    return [narrow] * (launches - wider) + [narrow + 1] * wider


def _by_halves(
    walk: Walk, data: Data, primal: Primal, source: Duals, home: Duals, steps: Steps, ages: range
) -> PartialSum:
    """Where no tile has room for a halo: two launches a sweep, in place."""
    (tau, sigma), points = steps, Primal(primal.points)
    for age in ages:
        walk.launch(primals.descend, data, primal, None, source.extrapolated, tau)
        walk.launch(duals.ascend, data, points, source, home, 0.0, sigma, dual_momentum(age), 1.0)
        source = home
    walk.launch(primals.descend, data, primal, None, home.ys, tau)
    if not primal.extrapolations:
        return ()
    tally = walk.tally([len(ProxSums._fields)])
    walk.launch(measures.measure, data, primal, home.ys, tally)
    return tally.totals
