"""All that a set-up relies on, so that it notices when the user has replaced any of it."""

import operator
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_apda._problem.assembly import PARTS, Groups, State, has_no_values
from torch_apda._utils import derived, version_of
from torch_apda._variables import Vector, is_distributed
from torch_apda.functions import Regularizer

_parts_of = operator.itemgetter(*PARTS)


def _address(x: Any) -> int:
    x = x._local_tensor if is_distributed(x) else x
    return x.data_ptr() if isinstance(x, Tensor) else 0


class Fingerprint:
    def __init__(self, regularizers: Sequence[Regularizer], dormant: Vector) -> None:
        """`dormant` parameters are lazy, meta or frozen, and were left out of the set-up."""
        self._settings = [(part, part._tensors()) for part in regularizers]
        self._dormant = dormant
        self._known: tuple[list[Any], list[Any]] = [], []

    def take(self, groups: Groups, state: State) -> None:
        self._known = self._read(groups, state)

    def matches(self, groups: Groups, state: State) -> bool:
        objects, values = self._read(groups, state)
        known_objects, known_values = self._known
        are_alike = values == known_values and len(objects) == len(known_objects)
        return are_alike and all(map(operator.is_, objects, known_objects))

    def _read(self, groups: Groups, state: State) -> tuple[list[Any], list[Any]]:
        """Objects that must stay the same, and values that must stay equal."""
        objects: list[Any] = []
        values: list[Any] = []
        for group in groups:
            objects += group, *_parts_of(group)
            values += bool(group.get("adam")), bool(group.get("amsgrad"))
            if isinstance(group["penalties"], list):
                objects += group["penalties"]
            for param in group["params"]:
                entries = state.get(param)
                objects += param, entries
                if entries:
                    values += _address(param), param.dtype, param.shape, param.stride()
                    objects += entries.values()
                    values += [
                        x.data_ptr() if type(x) is Tensor else _address(x) for x in entries.values()
                    ]
        for part, tensors in self._settings:
            values.append(part.revision)
            for x in tensors:
                values += version_of(x), _address(x)
                if x.is_cpu and x.ndim and not (x.requires_grad or is_distributed(x)):
                    objects.append(derived(x, object, object))  # new after an edit through NumPy
        for param in self._dormant:
            is_blank = has_no_values(param)
            values += is_blank, param.requires_grad, is_blank or param.grad is None
        return objects, values
