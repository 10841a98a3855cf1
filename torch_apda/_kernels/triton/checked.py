"""The only way to a kernel. It has the kernel checked first, and else takes the plain path."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch

from torch_apda._kernels.triton import trials
from torch_apda._kernels.triton.backend import fault_on, holds
from torch_apda._kernels.triton.passes import NO_VARIABLE
from torch_apda._kernels.triton.planning import walk_over
from torch_apda._kernels.triton.updates import TritonUpdates
from torch_apda._kernels.triton.walk import Variant, Walk
from torch_apda._variables import Space, Term, Variable


class CheckedUpdates(TritonUpdates):
    def __init__(self, variables: Sequence[Variable], terms: Sequence[Term]) -> None:
        super().__init__(variables, terms)
        self._device = variables[0].value.device
        # One check now tells whether Triton works here at all, before `fused` is believed.
        flat = walk_over(Space(torch.Size([1]), torch.float32, self._device))
        if not _has_passed("secant", flat, flat.variant(NO_VARIABLE)):
            self._drop_kernels()

    def _is_ready(self, passes: Any, name: str, *options: Any) -> bool:
        if not (is_sound := _has_passed(name, passes.walk, passes.variant(name, *options))):
            self._drop_kernels()
        return is_sound

    def _drop_kernels(self) -> None:
        """Leave everything as the plain code would have, even in the middle of a step."""
        if self._whole is not None:
            self._last_points = self._whole.proximal_points()
        self._whole = self._moments = None
        self._passes.clear()
        self.missing_kernel = fault_on(self._device)


def _has_passed(name: str, walk: Walk, variant: Variant) -> bool:
    check = partial(trials.compare, getattr(trials, name), walk, variant)
    return holds(walk.device, (name, variant), f"Triton's {name} kernel", check)
