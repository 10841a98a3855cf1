"""Many small tensors as one variable, so that a step's operations do not grow with their number.

It owns flat buffers, and its members' buffers are views of them. So the members can still step
one by one, as they do whenever one of them has no gradient.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_apda._utils import sum_dtype
from torch_apda._variables.buffers import Buffer, Buffers, Store
from torch_apda._variables.shards import Layout
from torch_apda._variables.variable import Proximal, Variable
from torch_apda.functions import StepSize


def move_into(flat: Tensor, name: str, members: Sequence[Buffers]) -> None:
    """Move the members' buffers called `name` into `flat`."""
    olds = [buffers[name] for buffers in members]
    views = _views(flat, olds)
    torch._foreach_copy_(views, olds)
    for buffers, view in zip(members, views, strict=True):
        buffers.place(name, view)


def _views(flat: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    parts = flat.split([x.numel() for x in like])
    return [part.view(x.shape) for part, x in zip(parts, like, strict=True)]


class PackedVariable(Variable):
    def __init__(self, members: list[Variable], buffers: tuple[Buffer, ...]) -> None:
        first, self._sizes = members[0], [member.value.numel() for member in members]
        flat = first.memory.new_zeros(sum(self._sizes))
        layout = Layout(flat.shape, first.layout.ranks)
        store = Store(dict.fromkeys(first.buffers))  # so that it has the same ones
        super().__init__(flat, first.group, layout, store, buffers, is_wide=first.space.is_wide)
        self.members, self.parameter = members, first.parameter
        self._parameters = [member.parameter for member in members]
        self._memories = [member.memory for member in members]
        for name, buffer in self.buffers.items():
            move_into(buffer, name, [member.buffers for member in members])
        for member, view in zip(members, _views(self.value, self._memories), strict=True):
            member.value = view
        self._staged_values = _views(self.memory, self._memories)
        self._gradient = torch.zeros_like(self.value)
        self._staged_gradients = _views(self._gradient, self._memories)
        self._repeats = torch.tensor(self._sizes, device=flat.device)
        if first.constraint is not None:
            self.constraint = Proximal(first.constraint.regularizer, layout, False)
        if first.shrinkage is not None:
            self.shrinkage = Proximal(first.shrinkage.regularizer, layout, False)

    def add_buffer(self, buffer: Buffer) -> None:
        """Add a flat buffer, with views for the members. Any values that they hold carry over."""
        flat, members = self.buffers.add(buffer), [member.buffers for member in self.members]
        if any(buffers.holds(buffer.key) for buffers in members):
            for buffers in members:
                if buffer.key not in buffers:
                    buffers.add(buffer)
            return move_into(flat, buffer.key, members)
        for buffers, view in zip(members, _views(flat, self._memories), strict=True):
            buffers.place(buffer.key, view)

    def is_whole(self) -> bool:
        """Whether every member has a dense gradient."""
        return all(x is not None and x.layout is torch.strided for x in self._gradients())

    def read_value(self) -> None:
        torch._foreach_copy_(self._staged_values, self._memories)
        super().read_value()

    def read(self) -> None:
        self.read_value()
        torch._foreach_copy_(self._staged_gradients, self._gradients())
        self.gradient = self._gradient

    def _gradients(self) -> list[Any]:
        return [parameter.grad for parameter in self._parameters]

    def write(self) -> None:
        super().write()
        torch._foreach_copy_(self._memories, self._staged_values)
        torch.autograd.graph.increment_version(self._parameters)

    def mean_sizes(self, x: Tensor) -> Tensor:
        each = torch.stack(torch._foreach_norm(list(self.split(x)), 1)) / self._repeats
        return each.repeat_interleave(self._repeats, output_size=self.value.numel())

    def member_sums(self, x: Tensor) -> Tensor:
        # PyTorch sums many tensors at once only as norms, so the two signs go separately.
        above, below = (
            torch.stack(torch._foreach_norm(list(self.split(part)), 1, sum_dtype(x.device)))
            for part in (x.relu(), x.neg().relu_())
        )
        return above - below

    def by_member(self, values: Sequence[float]) -> StepSize:
        if min(values) == max(values):
            return values[0]
        each = torch.tensor(values, dtype=self.value.dtype.to_real(), device=self.value.device)
        return each.repeat_interleave(self._repeats, output_size=self.value.numel())

    def split(self, x: Tensor) -> Sequence[Tensor]:
        return x.split(self._sizes)
