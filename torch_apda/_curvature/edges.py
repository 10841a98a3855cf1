"""Steps for a loss that is undefined on its constraint's edge, as an entropy is at zero.

They stop short of the edge, as those of interior-point methods do. Such a loss bends ever more
sharply towards the edge, so an entry's step is in proportion to its distance from it (Dikin, 1967).
"""

import torch
from torch import Tensor

from torch_apda._problem import ROUNDING_UNITS, moving_parameters
from torch_apda._problem.block import Blocks
from torch_apda._variables import Primal, Variable

_TO_THE_EDGE = 0.9  # the fraction of the way that a step may go
_LEAST_NEARNESS = 1e-12  # keeps the metric within single precision


def stop_short_of_edges(blocks: Blocks) -> None:
    """Shorten the last move, in those entries that came near an edge."""
    for x in moving_parameters(blocks):
        if x.constraint is None:
            continue
        if x.coupled_axes():  # its entries cannot stop short one by one, and stay in the set
            x.go_back(_TO_THE_EDGE)
        else:
            beyond = torch.lerp(x.previous, x.value, 1 / _TO_THE_EDGE)
            edge = x.project(beyond)
            roundoff = torch.finfo(x.space.dtype).eps
            least = roundoff * (ROUNDING_UNITS * edge.abs() + roundoff * x.mean_sizes(x.previous))
            left = (least / (x.previous - edge).abs()).nan_to_num_(1).clamp_(1 - _TO_THE_EDGE, 1)
            inside = torch.lerp(edge, x.previous, left.to(edge.dtype))
            torch.where(edge == beyond, x.value, inside, out=x.value)


def distance_metrics(blocks: Blocks) -> Primal:
    """The diagonal metric that the distances give. Each tensor keeps its longest step."""
    bounded = (x for x in moving_parameters(blocks) if x.constraint and not x.coupled_axes())
    return {
        x: _nearness(x) * (1 if x.metric is None else x.layout.gathered(x.metric).max())
        for each in bounded
        for x in each.members
    }


def _nearness(x: Variable) -> Tensor:
    """The distance to the edge over its largest value. Beyond `x`'s mean size it counts as that."""
    reach, limits = x.mean_sizes(x.value), torch.finfo(x.space.dtype)
    up, down = ((x.project(x.value + side * reach) - x.value).abs() for side in (1, -1))
    # An entry whose steps rounding would swallow is no nearer than that.
    distance = torch.minimum(up, down).maximum(limits.eps**0.5 * x.value.abs())
    distance.clamp_(min=(_LEAST_NEARNESS * reach).clamp_min(limits.tiny))
    return distance / x.layout.gathered(distance).max()
