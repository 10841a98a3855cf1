"""Random displacements of the last iterate, and the gradient's responses to them."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_apda._problem import Problem
from torch_apda._utils import in_metric, squared_modulus
from torch_apda._variables import Variable

_ROUNDING_UNITS = 1600  # a probe's least length; its shortest scale is then 25 units


class Response(NamedTuple):
    change: Tensor  # of the gradient, for each unit of displacement
    is_probed: Tensor  # where there was any displacement


class Probe:
    """A displacement of one variable's last point, which the same arguments always reproduce."""

    def __init__(self, variable: Variable, length: float, seed: int) -> None:
        """`length` is for each entry, in the metric."""
        self._variable, base = variable, variable.previous
        roundoff = torch.finfo(variable.space.dtype).eps / 2  # the loss sees no wider copy
        root = 1.0 if variable.metric is None else variable.metric.sqrt()
        # A small entry that moved far less than its neighbours would seem stiff.
        sizes = torch.maximum(base.abs(), variable.mean_sizes(base / root) * root)
        least = sizes * (_ROUNDING_UNITS * roundoff)
        # Where the loss is nearly flat the metric is huge, and might throw an entry onto a plateau.
        most = base.abs().clamp(min=variable.mean_sizes(base)).clamp_min_(1)
        self._nominal = random_signs(variable, seed) * least.clamp(min=root * length).minimum(most)
        self._shift = self._nominal
        if variable.constraint is not None:  # at most half as far as the edge: a log may be there
            ahead, behind = (
                (variable.project(torch.add(base, self._nominal, alpha=side)) - base) / side
                for side in (2, -2)
            )
            self._shift = ahead
            if variable.constraint.regularizer._is_entrywise():  # a shorter one is mostly rounding
                self._shift = torch.where(behind.abs() < ahead.abs(), behind, ahead)
                self._shift *= self._shift.abs() >= base.abs() * (_ROUNDING_UNITS * roundoff / 2)
        if variable.proximals:  # exact zeros stay so
            self._shift = self._shift * (base != 0)

    def at(self, scale: float) -> Tensor:
        """The point at this multiple of the displacement."""
        return torch.add(self._variable.previous, self._shift, alpha=scale)

    def respond(self, scale: float) -> Response:
        """Call once the gradient at this multiple of the displacement is in."""
        variable = self._variable
        nominal, actual = self._nominal * scale, variable.value - variable.previous
        probed = squared_modulus(actual / nominal) > 1 / 16
        response = (variable.gradient - variable.previous_gradient) / actual.where(probed, nominal)
        return Response(in_metric(response, variable.metric), probed)


@functools.lru_cache(maxsize=4)
def _random_bytes(index: int, seed: int, count: int) -> NDArray:
    return np.frombuffer(np.random.RandomState([index, seed]).bytes(count), np.uint8)


def random_signs(variable: Variable, seed: int) -> Tensor:
    """The same on every rank and device, and whether or not the members are packed."""
    parts = []
    for member in variable.members:
        shape = (*member.space.shape, *[2] * member.value.is_complex())
        count = math.prod(shape)
        bits = np.unpackbits(_random_bytes(member.index, seed, -(-count // 8)), count=count)
        parts.append(bits.reshape(shape) if member is variable else bits)
    signs = torch.from_numpy(parts[0] if len(parts) == 1 else np.concatenate(parts))
    signs = signs.to(variable.value.device).to(variable.value.dtype.to_real()).mul_(2).sub_(1)
    if variable.value.is_complex():
        signs = torch.view_as_complex(signs.view(*variable.space.shape, 2) / math.sqrt(2))
    return variable.layout.local(signs)


def on_host(
    problem: Problem, variable: Variable, *tensors: Tensor
) -> Iterator[tuple[Variable, NDArray]]:
    """Each member, with its whole parts of these real tensors, stacked."""
    dtype = variable.value.dtype.to_real()
    stacked = torch.stack([variable.layout.gathered(x.to(dtype)) for x in tensors])
    problem.replicas.broadcast_(stacked)
    flat, start = stacked.numpy(force=True).reshape(len(tensors), -1), 0
    for member in variable.members:
        end = start + member.space.shape.numel()
        yield member, flat[:, start:end].reshape(len(tensors), *(member.space.shape or (1,)))
        start = end
