"""One tensor that is optimised, and the buffers that go with it."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_apda._numbers import widened, working_dtype
from torch_apda.functions.base import Regularizer
from torch_apda.operators.bound import Space
from torch_apda.problem.sharding import Layout, local_space


class Store:
    """Hands out the buffers of one parameter's state, reusing those of the last set-up."""

    def __init__(self, old: dict[str, Any], shape: torch.Size) -> None:
        # Nothing carries over to a parameter that has been given a new shape.
        self._old = old if getattr(old.get("previous"), "shape", None) == shape else {}
        self.entries: dict[str, Any] = {}

    def tensor(self, key: str, space: Space, layout: Layout) -> Tensor:
        """This rank's part of a buffer in `space`; zeros, if it is new."""
        old, dtype = self._old.get(key), working_dtype(space.dtype)
        if isinstance(old, Tensor) and (old.shape, old.is_complex()) == (
            space.shape,
            dtype.is_complex,
        ):
            local = layout.local(old).to(space.device, dtype).contiguous()
        else:
            local = local_space(space, layout).zeros()
        self.entries[key] = layout.wrapped(local)
        return local

    def counter(self, key: str) -> None:
        old = self._old.get(key)
        self.entries[key] = old if isinstance(old, int) else 0


class Variable:
    """A parameter, or a field that a penalty adds, as a contiguous tensor `value`.

    `value` is the parameter's own memory where that suits, and otherwise a copy that `read` and
    `write` keep in step. For half precision the copy is in single precision and is part of the
    state, so that steps smaller than the parameter's rounding add up.
    """

    gradient: Tensor  # set from `read` until `write`

    def __init__(
        self,
        parameter: Tensor,
        group: dict[str, Any],
        layout: Layout,
        store: Store,
        buffers: tuple[str, ...],
        field: str | None = None,
    ) -> None:
        """Stand for `parameter` or, given the prefix `field`, for a field that belongs to it."""
        self.parameter, self.group, self.layout, self.store = parameter, group, layout, store
        self.is_field = field is not None
        self.space = Space(layout.shape, parameter.dtype, parameter.device)
        self.constraint: Regularizer | None = None
        self.constraint_gathers = False
        self.rate = 0.0
        self.buffers = {
            name: store.tensor((field or "") + name, self.space, layout)
            for name in ("previous", "previous_gradient", *buffers)
        }
        self.previous = self.buffers["previous"]
        self.previous_gradient = self.buffers["previous_gradient"]
        self.rounds = working_dtype(parameter.dtype) != parameter.dtype and not self.is_field
        if self.rounds or self.is_field:
            self.value = store.tensor((field or "") + "value", self.space, layout)
        self.memory = self.value if self.is_field else layout.local(parameter.detach())
        if not self.rounds:
            self.value = self.memory.resolve_conj().contiguous()
        self._staged_gradient: Tensor | None = None
        self._identity = self._identify()

    def _identify(self) -> tuple[Any, ...]:
        own = self.parameter
        if self.layout.mesh is not None:
            own = self.layout.local(own)
        return own.data_ptr(), own.dtype, own.shape, own.stride()

    def is_current(self) -> bool:
        """Whether the parameter still has the memory it had, which `.to()` or `.data =` change."""
        return self._identify() == self._identity

    def read_value(self) -> None:
        if self.rounds:
            kept = self.value.to(self.memory.dtype) == self.memory
            torch.where(kept, self.value, self.memory, out=self.value)
        elif self.value is not self.memory:
            self.value.copy_(self.memory)

    def read_rate(self) -> None:
        frozen = not self.parameter.requires_grad and self.parameter.grad is None
        self.rate = 0.0 if frozen else float(self.group["lr"])
        if not 0 <= self.rate < math.inf:
            raise ValueError(f"lr must be a finite non-negative number, got {self.rate}.")

    def read(self) -> None:
        """Fetch the value, the gradient (zeros if there is none) and the group's `lr`."""
        self.read_value()
        self.read_rate()
        self.gradient = self.dense(None if self.is_field else self.parameter.grad)

    def dense(self, gradient: Tensor | None) -> Tensor:
        """A gradient in the form of `value`. The result lasts until the next call."""
        if gradient is not None:
            if self.layout.mesh is not None:
                gradient = self.layout.local(gradient)
            if gradient.requires_grad:
                gradient = gradient.detach()
            if gradient.layout is not torch.strided:
                gradient = gradient.to_dense()
            if gradient.dtype is self.value.dtype and gradient.is_contiguous():
                return gradient
        if self._staged_gradient is None:
            self._staged_gradient = torch.empty_like(self.value)
        staged = self._staged_gradient
        return staged.zero_() if gradient is None else staged.copy_(gradient)

    def write(self) -> None:
        """Hand the value back, and tell autograd, which does not see what the kernels do."""
        if self.value is not self.memory:
            self.memory.copy_(self.value)
        torch.autograd.graph.increment_version(self.parameter)
        self.gradient = self.previous_gradient  # lets `zero_grad` free the user's tensor

    def remember(self) -> None:
        self.previous.copy_(self.value)
        self.previous_gradient.copy_(self.gradient)

    def secant(self, earlier_gradient: Tensor, metric: Tensor | None = None) -> Tensor:
        """This rank's share of `stepsize.Secant`, with steps scaled entrywise by `metric`."""
        now, before = self.value, self.previous
        if self.rounds:  # the gradients were taken at the rounded points
            now, before = (x.to(self.memory.dtype).to(x.dtype) for x in (now, before))
        step, change = now - before, self.gradient - earlier_gradient
        if metric is not None:
            step, change = step * metric.rsqrt(), change * metric.sqrt()
        step, change, size, slope = map(widened, (step, change, now, self.gradient))
        pairs = [(step, step), (change, change), (step, change), (size, size), (slope, slope)]
        return torch.stack([torch.dot(*pair) for pair in pairs]) * self.layout.share

    def prox(self, x: Tensor, step: float) -> Tensor:
        """The constraint's prox; with `step=0`, the projection onto its domain."""
        if self.constraint is None:
            return x
        if self.constraint_gathers:
            x = self.layout.gathered(x)
        x = self.constraint.prox(x, step) if step else self.constraint.project(x)
        return self.layout.local(x) if self.constraint_gathers else x

    def descend(self, direction: Tensor, tau: float) -> Tensor:
        """`prox(value - lr * tau * direction)`."""
        if not self.rate:
            return self.value.clone()
        step = self.rate * tau
        return self.prox(torch.sub(self.value, direction, alpha=step), step)
