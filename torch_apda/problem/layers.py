"""Which parameters are taken for a network's, by their shapes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from torch_apda.model import Variable
from torch_apda.utils import is_matrix


class Role(NamedTuple):
    network: int = 0  # tells the networks apart; 0 for a tensor that is part of none
    is_layer: bool = False


def roles(
    variables: Sequence[Variable], has_neighbours: Callable[[Variable], object]
) -> dict[Variable, Role]:
    """A param group with matrices of several shapes is a network, and they are its layers.

    Several matrices of one shape are more likely maps or grids, perhaps in different units; so is
    one whose first axis is a batch of one. A group's only matrix is a layer if there are others.
    """
    matrices = [x for x in variables if is_matrix(x.space.shape) and not x.is_field]
    grids = {x for x in matrices if has_neighbours(x) or x.space.shape[0] == 1}
    shapes: dict[int, list[torch.Size]] = {id(x.group): [] for x in variables}
    for x in (x for x in matrices if x not in grids):
        shapes[id(x.group)].append(x.space.shape)
    has_layers = len(set().union(*shapes.values())) > 1
    by_group = {
        key: Role(k + 1, True) if len(set(own)) > 1 else Role(0, has_layers and len(own) == 1)
        for k, (key, own) in enumerate(shapes.items())
    }
    found = {x: by_group[id(x.group)] for x in variables if not (x in grids or has_neighbours(x))}
    return {
        x: role._replace(is_layer=role.is_layer and is_matrix(x.space.shape))
        for x, role in found.items()
    }
