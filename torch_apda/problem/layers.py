"""Which parameters are taken for a network's, by their shapes, and how large its layers are."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_apda.model import Variable
from torch_apda.utils import is_matrix

_SIDE = 64  # of a sample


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


def norms_over_sizes(layers: Sequence[Variable]) -> list[float]:
    """Each one's operator norm, as a map into its first axis, over its root mean square.

    That is a random matrix's, plus whatever an evenly spaced sample has beyond that.
    """
    shapes = {x: (x.space.shape[0], x.space.shape[1:].numel()) for x in layers}
    found = {x: math.sqrt(math.prod(shape)) for x, shape in shapes.items()}  # at rank one
    if samples := {x: _sample(x) for x in layers if _chances_share(shapes[x]) < 1}:
        flat = torch.cat([x.flatten().to(layers[0].space.device) for x in samples.values()])
        ends = np.cumsum([x.numel() for x in samples.values()])
        for layer, part in zip(samples, np.split(np.array(flat.tolist()), ends), strict=False):
            sample = part.reshape(samples[layer].shape) / (abs(part).max() or 1.0)
            share = float(np.linalg.norm(sample, 2) / (np.linalg.norm(sample) or 1.0))
            excess = max(share**2 - _chances_share(sample.shape) ** 2, 0.0)
            found[layer] *= min(_chances_share(shapes[layer]) ** 2 + excess, 1.0) ** 0.5
    return list(found.values())


def _chances_share(shape: Sequence[int]) -> float:
    """A random matrix's operator norm over its Frobenius norm, at most."""
    return sum(side**-0.5 for side in shape)


def _sample(layer: Variable) -> Tensor:
    matrix = layer.layout.gathered(layer.memory).flatten(1)
    down, across = (-(-side // _SIDE) for side in matrix.shape)
    return matrix[::down, ::across]
