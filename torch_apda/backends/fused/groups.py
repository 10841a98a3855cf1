"""A tensor as the kernels for group lasso see it."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple


class Groups(NamedTuple):
    """The tensor is `[outer][rows][between][columns]`, and a group spans `rows` and `columns`."""

    outer: int
    rows: int
    between: int
    columns: int
    is_entrywise: bool

    @classmethod
    def along(cls, axes: Sequence[int], shape: Sequence[int]) -> "Groups | None":
        """`None` if the axes form more than two runs."""
        long_axes = [axis for axis, size in enumerate(shape) if size > 1]
        runs = [
            (is_joined, math.prod(shape[axis] for axis in run))
            for is_joined, run in itertools.groupby(long_axes, axes.__contains__)
        ]
        columns, between, rows, outer = (
            runs.pop()[1] if runs and runs[-1][0] == is_joined else 1
            for is_joined in (True, False, True, False)
        )
        return None if runs else cls(outer, rows, between, columns, not axes)
