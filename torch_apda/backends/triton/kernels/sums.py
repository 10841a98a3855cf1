"""Sums over a whole grid in one launch, which give the same bits on every run."""

import triton
import triton.language as tl

from torch_apda.backends.triton.kernels.sites import Site
from torch_apda.backends.triton.records import SUMS_A_PROGRAM, Tally

_PROGRAMS_A_LOAD = tl.constexpr(128)


@triton.jit
def tile_sums(summands: tl.tuple, site: Site) -> tl.tuple:
    return [tl.sum(tl.where(site.is_owned, x, 0.0), 0).to(tl.float64) for x in summands]


@triton.jit
def add_up(sums: tl.tuple, tally: Tally) -> None:
    add_up_among(sums, tally, 0, 0, tl.num_programs(0))


@triton.jit
def add_up_among(
    sums: tl.tuple, tally: Tally, row: tl.tensor, first: tl.tensor, count: tl.tensor
) -> None:
    """Fill one row of the totals from `count` programs. The last to finish adds, in their order."""
    totals = tally.totals + row * len(sums)
    if count == 1:
        for k in tl.static_range(len(sums)):
            tl.store(totals + k, sums[k])
    else:
        own = tally.partial_sums + tl.program_id(0).to(tl.int64) * SUMS_A_PROGRAM
        for k in tl.static_range(len(sums)):
            tl.store(own + k, sums[k])
        tl.debug_barrier()  # so that the atomic publishes those stores, whichever thread made them
        if tl.atomic_add(tally.arrivals + row, 1, sem="acq_rel") == count - 1:
            tl.debug_barrier()
            _add_programs(tally.partial_sums, first, count, totals, len(sums))
            tl.store(tally.arrivals + row, 0)


@triton.jit
def _add_programs(
    partial_sums: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    totals: tl.tensor,
    WIDTH: tl.constexpr,
) -> None:
    column = tl.arange(0, SUMS_A_PROGRAM)
    running = tl.full([_PROGRAMS_A_LOAD, SUMS_A_PROGRAM], 0, tl.float64)
    for start in range(0, count, _PROGRAMS_A_LOAD):
        program = start + tl.arange(0, _PROGRAMS_A_LOAD)[:, None]
        pointers = partial_sums + (first + program).to(tl.int64) * SUMS_A_PROGRAM + column[None, :]
        running += tl.load(
            pointers, (program < count) & (column[None, :] < WIDTH), 0.0, volatile=True
        )
    tl.store(totals + column, tl.sum(running, 0), column < WIDTH)
