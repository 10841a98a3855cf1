"""Which parameters are taken for images, and which for a network's, by their shapes."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from torch_apda._utils import Axes, Shape, is_matrix
from torch_apda._variables import Variable

_LEAST_PIXELS = 64  # a probe tells nothing of a smaller image's spectrum
_LEAST_GUESSED_SIDE, _LEAST_GUESSED_PIXELS = 8, 256


def image_axes(shape: Shape, spatial: Axes, entries: int) -> Axes:
    """The `spatial` axes of its penalties, counted from the end; none if it is no image.

    With no such penalty they are a guess, for a tensor that is a large part of all the `entries`.
    """
    axes = spatial
    if not spatial and 3 * math.prod(shape) > entries:
        axes = _long_axes(shape)
    elif spatial and spatial[-1] < len(shape) - 2 and len(_long_axes(shape[-2:])) == 2:
        axes = len(shape) - 2, len(shape) - 1  # frames, with a penalty only across them
    has_spectrum = math.prod(shape[axis] for axis in axes) >= _LEAST_PIXELS
    return tuple(axis - len(shape) for axis in axes if has_spectrum)


def _long_axes(shape: Shape) -> Axes:
    axes = [axis for axis, size in enumerate(shape) if size >= _LEAST_GUESSED_SIDE][-3:]
    return tuple(axes) if math.prod(shape[axis] for axis in axes) >= _LEAST_GUESSED_PIXELS else ()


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
