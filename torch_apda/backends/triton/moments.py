"""The kernels' steps in Adam's metric, for one tensor. `multi_tensor.py` takes several at once."""

import math
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from torch_apda.backends.base import Averaging, MomentSums, longest_step
from torch_apda.backends.triton import records
from torch_apda.backends.triton.kernels import moments
from torch_apda.backends.triton.passes import BlockPasses
from torch_apda.backends.triton.records import Handover, Means
from torch_apda.backends.triton.sweeping import sweep
from torch_apda.backends.triton.walk import Variant, new_like
from torch_apda.model import ANCHOR, MEAN_SQUARE

_SHORT_SPAN, _LONG_SPAN = 8, 128


class MomentPasses(BlockPasses):
    """A block's passes, with those on its running means."""

    most_moment_sweeps: float = math.inf

    def variant(self, name: str, *options: bool) -> Variant:
        keeps_gradient = name.startswith("moment") and self.variable.keeps_gradient
        return super().variant(name, *options)._replace(keeps_gradient=keeps_gradient)

    def has_moments(self) -> bool:
        """Whether it is one real variable, with no terms other than differences."""
        is_alone = len(self._variables) == 1 and not self.variable.value.is_complex()
        is_alone &= not self.prox.groups or self.multi_tensor_kind() is not None
        return is_alone and all(tap.is_difference for tap in self.walk.plan.taps)

    def multi_tensor_kind(self) -> Hashable:
        walk, data = self.walk, [x.data for x in self.prox.coefficients()]
        has_maps = any(isinstance(x, Tensor) and x.numel() > 1 for x in data)
        if (
            self._terms
            or (has_maps and not self.prox.groups)
            or walk.index_dtype is not torch.int32
        ):
            return None
        return walk.device, walk.dtype, self.variable.keeps_gradient, self.group_span()

    def group_span(self) -> int:
        """Few spans, so that few launches serve a network."""
        if (groups := self.prox.groups) is None or groups.is_entrywise:
            return int(groups is not None)
        return _SHORT_SPAN if groups.rows * groups.columns <= 2 * _SHORT_SPAN else _LONG_SPAN

    def buffers(self) -> tuple[Tensor | None, ...]:
        """In the order of `records.Place`."""
        previous, kept = self.walk.array(self.variable.previous), self._kept_gradient()
        return previous, kept, self._threshold_dual(), *self._means()

    def moment_sums(self, members: Sequence[Averaging]) -> Tensor:
        (averaging,), tally = members, self.walk.tally([len(MomentSums._fields)])
        numbers = averaging.floor, averaging.square_weight
        self.walk.launch(moments.moment_sums, *self._arrays(), None, tally, *numbers)
        return tally.totals

    def moment_step(self, members: Sequence[Averaging], sigma: float, sweeps: int) -> None:
        walk, variable, ys, (averaging,) = self.walk, self.variable, self._ys(), members
        handover = None
        if ys:
            point, metric = new_like(variable.value), new_like(variable.value)
            handover = Handover(point, metric, tuple(map(new_like, ys)))
        numbers = variable.rate, *map(float, averaging)
        walk.launch(moments.moment_step, *self._arrays(), None, handover, *numbers)
        if handover:
            scales = [term.scale for term in self._terms]
            data = walk.data(self._coefficients(handover.metric, [None] * len(ys), scales))
            points = walk.planes([variable.value])
            primal = records.Primal((handover.point,), None, points, self._threshold_dual())
            steps = variable.rate, sigma / longest_step(members)
            sweep(walk, data, primal, self._kept(), steps, range(sweeps), handover.duals)

    def _arrays(self) -> tuple[records.Data, records.Primal, Means, tuple[Tensor, ...]]:
        primal = self._moving()._replace(previous_gradient=self._kept_gradient())
        return self._data(), primal, self._means(), self._ys()

    def _kept_gradient(self) -> Tensor | None:
        variable = self.variable
        return self.walk.array(variable.previous_gradient) if variable.keeps_gradient else None

    def _means(self) -> Means:
        buffers = self.variable.buffers
        means = self.variable.mean_gradient, buffers[MEAN_SQUARE.key], buffers[ANCHOR.key]
        return Means(*map(self.walk.array, means))
