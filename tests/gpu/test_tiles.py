"""Properties of the tiling, on random shapes."""

import math
import random
from itertools import pairwise

import pytest

from torch_apda._kernels.triton import passes, tiles


def random_runs(draw):
    runs = [tiles.Run(draw.choice([1, 2, 3, 7, 64, 1000])) for _ in range(draw.randint(0, 2))]
    runs += [tiles.Run(draw.choice([2, 3, 40]), joined_by=(0,))] * draw.randint(0, 1)
    wraps = draw.random() < 0.3
    runs += [tiles.Run(draw.randint(1, 300), True, wraps) for _ in range(draw.randint(0, 3))]
    return [*runs, tiles.Run(draw.randint(1, 2), joined_by=(0,))]


@pytest.mark.parametrize("seed", range(4))
def test_tiles_hold_their_groups_and_keep_a_core(seed):
    draw = random.Random(seed)
    for _ in range(300):
        unmerged, words = random_runs(draw), draw.randint(1, 32)
        runs = tiles.merged(unmerged)
        shape = [run.extent for run in runs]
        assert math.prod(shape) == math.prod(run.extent for run in unmerged)
        direct, with_halo = tiles.tile(runs, words), tiles.tile_with_halo(runs, words)
        for axes in filter(None, (direct, with_halo)):
            lanes = math.prod(axis.side for axis in axes)
            assert lanes.bit_count() == 1
            assert all(
                x.side >= run.extent for x, run in zip(axes, runs, strict=True) if run.joined_by
            )
            assert tiles.count(axes, shape) * lanes >= math.prod(shape)
        if with_halo:
            pairs = zip(tiles.spanning(direct, with_halo), shape, strict=True)
            for extents in (shape, [larger or own for larger, own in pairs]):
                reach = tiles.reach(with_halo, extents)
                assert reach >= 1
                assert tiles.count(with_halo, extents, reach) >= tiles.count(with_halo, extents)


@pytest.mark.parametrize("is_away", [False, True])
@pytest.mark.parametrize("reach", [1, 2, 4, 32])
def test_a_batch_of_sweeps_ends_with_the_duals_at_home(reach, is_away):
    for sweeps in range(70):
        *earlier, last = launches = passes._launches(sweeps, reach, is_away)
        assert sum(launch.sweeps for launch in launches) == sweeps
        assert all(1 <= launch.halo <= reach for launch in launches)
        assert [launch.finishes for launch in launches] == [False] * len(earlier) + [True]
        assert launches[0].goes_home == is_away
        assert all(a.goes_home != b.goes_home for a, b in pairwise(launches))
        assert last.goes_home or not last.sweeps
        assert len(launches) <= math.ceil((sweeps + 1) / reach) + 1
