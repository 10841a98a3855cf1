"""Problems in extreme units, whose squares would leave the range of single precision.

Such a problem is *widened*: the parameters keep their dtype, and the state goes to double
precision. A parameter's `VALUE` in double precision says so, in a checkpoint too.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_apda.model import EXP_AVG, PREVIOUS, VALUE
from torch_apda.problem.problem import Problem


def largest_entries(problem: Problem, *groups: Iterable[Tensor]) -> list[float]:
    """The largest modulus in each group of tensors, added up over any ranks."""
    with problem.exact_arithmetic():
        sizes = ([x.abs().max().to(problem.device) for x in each if x.numel()] for each in groups)
        largest = [[torch.stack(each).amax(0, keepdim=True) if each else [0.0]] for each in sizes]
        return [size for (size,) in problem.totals(*largest)]


def widen(entries: dict[str, Any]) -> None:
    """Mark one parameter's state, so that the next set-up converts all of it."""
    held = (entries[x.key] for x in (VALUE, PREVIOUS, EXP_AVG) if x.key in entries)
    if (value := next(held, None)) is not None:
        entries[VALUE.key] = value.to(torch.promote_types(value.dtype, torch.float64), copy=True)
