"""The proximal gradient step with momentum that `FISTA` and `AcceleratedAPDA` share."""

from torch_apda.problem.assembly import Needs
from torch_apda.problem.block import Block, ProxRequest
from torch_apda.problem.problem import Problem
from torch_apda.sweeps import ProxSums

NEEDS = Needs(primal=("lead",), dual=("ahead",), counters=("sweep_age", "sweep_batch"))


def proximal_points(
    problem: Problem, blocks: list[Block], request: ProxRequest
) -> tuple[ProxSums, bool]:
    """Solve each block's prox. Return the sums over all, and whether all are accurate."""
    *sums, misses = problem.total([block.prox(request) for block in blocks])
    return ProxSums(*sums), not misses


def drop_momentum(blocks: list[Block]) -> None:
    for block in blocks:
        for variable in block.variables:
            variable.buffers["lead"].zero_()
