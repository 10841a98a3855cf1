"""The owner of the diagonal metric's tensors. Of these sources, the first that applies sets them:

1. The distances from a constraint's edge, if the loss is undefined there (`edges.py`).
2. A `preconditioner` (`preconditioner.py`).
3. The weighting that is fitted beside a spectrum (`spectral.py`).
4. Pairs of probes (`probing/rescaling.py`).

The lower ones may still set each tensor's overall scale. Once the steps have stalled, or before
`solve` ends a run, probes have the last word over the second and the third.
"""

import sys

from torch_apda.metrics.edges import distance_metrics
from torch_apda.metrics.preconditioner import given_metrics, is_given
from torch_apda.model import METRIC, Primal, Variable
from torch_apda.problem import Block, Problem
from torch_apda.run import Progress
from torch_apda.storage import Buffer, LooseBuffer

PAIRS = LooseBuffer("pairs")  # they are in the metric's coordinates,
EARLIER_METRIC = Buffer("earlier_metric", is_real=True)  # or in this one's, until they follow


def store(problem: Problem, metrics: Primal) -> None:
    problem.allocate(METRIC)
    held = {key for entries in problem.state.values() for key in entries}
    if PAIRS.key in held and EARLIER_METRIC.key not in held:
        problem.allocate(EARLIER_METRIC)
        for x in (x for x in problem.variables if not x.is_field):
            x.buffers[EARLIER_METRIC.key].copy_(x.buffers[METRIC.key])
    for x, metric in metrics.items():
        x.buffers[METRIC.key].copy_(metric)
    problem.use_metric()


def clear(problem: Problem) -> None:
    problem.release(METRIC)
    problem.use_metric()


def is_dictated(x: Variable, progress: Progress) -> bool:
    """Whether one of the first two sources applies."""
    return progress.avoids_edges or is_given(x)


def renew(problem: Problem, blocks: list[Block], progress: Progress) -> bool:
    """Let the first two sources follow `x`. Return whether either has.

    A preconditioner is read ever more seldom, since the steps must learn each new metric.
    """
    if 0 < progress.age < progress.next_preconditioning and not progress.avoids_edges:
        return False
    if metrics := distance_metrics(blocks) if progress.avoids_edges else given_metrics(blocks):
        store(problem, metrics)
    progress.next_preconditioning = progress.age + 1 + progress.age // 3
    return bool(metrics)


def overrule_preconditioners(progress: Progress) -> None:
    """Until the next restart."""
    progress.next_preconditioning = sys.maxsize
