"""One tensor that is optimised, with its prox and its buffers."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_apda._utils import Axes, Named, aligned, is_plain, sum_dtype
from torch_apda._utils.numbers import TensorMap
from torch_apda._variables.buffers import Buffer, Buffers, Space, Store
from torch_apda._variables.shards import Layout
from torch_apda.functions import Regularizer, StepSize

PREVIOUS = Buffer("previous")  # the last point whose gradient is known
PREVIOUS_GRADIENT = Buffer("previous_gradient")
VALUE = Buffer("value")  # of a field, or of a parameter whose own dtype is too narrow
EXTRAPOLATION = Buffer("lead")  # how far momentum has carried the value past the proximal point
METRIC = Buffer("metric", is_real=True, fill=1.0)
MEAN_GRADIENT = Buffer("mean_gradient")
MEAN_SQUARE = Buffer("mean_square", is_real=True)
ANCHOR = Buffer("origin")  # a running mean of the value
EXP_AVG, EXP_AVG_SQ, MAX_EXP_AVG_SQ = map(Buffer, ("exp_avg", "exp_avg_sq", "max_exp_avg_sq"))


class Proximal:
    """A regularizer that acts on a variable by its prox, on the gathered tensor if it must."""

    def __init__(self, regularizer: Regularizer, layout: Layout, gathers: bool) -> None:
        self.regularizer, self.gathers, self._layout = regularizer, gathers, layout
        self.kernel: TensorMap | None = None  # a back end's projection onto a set

    def whole(self, x: Any) -> Any:
        return self._layout.gathered(x) if self.gathers and isinstance(x, Tensor) else x

    def _step(self, step: StepSize) -> StepSize:
        return self.regularizer._step_for(self.whole(step), len(self._layout.shape))

    def prox(self, x: Tensor, step: StepSize) -> Tensor:
        if self.kernel is not None:
            return self.project(x)
        return self._local(self.regularizer.prox(self.whole(x), self._step(step)))

    def project(self, x: Tensor) -> Tensor:
        if self.kernel is not None and is_plain(x):
            return self.kernel(x)
        return self._local(self.regularizer.project(self.whole(x)))

    def subgradient(self, x: Tensor, step: StepSize) -> Tensor:
        """`(x - prox(x)) / step`, without the cancellation."""
        step = self._step(step)
        return self.regularizer.prox_conjugate(self.whole(x) / step, 1 / step)

    def _local(self, x: Tensor) -> Tensor:
        return self._layout.local(x) if self.gathers else x


class Variable:
    """A parameter, or a field that a penalty adds, as a contiguous tensor `value`.

    `value` is the parameter's own memory where that suits, and otherwise a copy that `read` and
    `write` keep in step. For half precision the copy is in single precision and is part of the
    state, so that steps smaller than the parameter's rounding add up. In extreme units it is in
    double precision, so that squares stay in range.

    Each entry's step is `rate * tau * metric`: the metric is the inverse of a diagonal curvature.
    """

    gradient: Tensor  # set from `read` until `write`

    def __init__(
        self,
        parameter: Tensor,
        group: Named,
        layout: Layout,
        store: Store,
        buffers: tuple[Buffer, ...],
        field: str | None = None,
        is_wide: bool = False,
    ) -> None:
        """Stand for `parameter` or, given the prefix `field`, for a field that belongs to it."""
        self.parameter, self.group, self.layout = parameter, group, layout
        self.is_field = field is not None
        self.members: Sequence[Variable] = (self,)  # the tensors that `value` holds, end to end
        self.index = 0  # of the parameter, among all the optimizer's
        self.space = Space(layout.shape, parameter.dtype, parameter.device, is_wide)
        self.constraint: Proximal | None = None
        self.shrinkage: Proximal | None = None  # a penalty on the variable itself
        self.metric: Tensor | None = None
        self.needs_one_step = False  # to keep a costly prox through an operator direct
        self.rate = 0.0
        self.buffers = Buffers(store, field or "", self.space, layout)
        self.is_adams = bool(group.get("adam") and group.get("stochastic")) and not self.is_field
        buffers = (PREVIOUS, PREVIOUS_GRADIENT, *buffers)
        if self.is_adams:  # it has the state of `torch.optim.Adam`, and no more
            has_peaks = group.get("amsgrad") or self.buffers.holds(MAX_EXP_AVG_SQ.key)
            buffers = (EXP_AVG, EXP_AVG_SQ, MAX_EXP_AVG_SQ) if has_peaks else (EXP_AVG, EXP_AVG_SQ)
        for buffer in buffers:
            self.buffers.add(buffer)
        self.is_rounded = self.space.working_dtype != parameter.dtype and not self.is_field
        if self.is_rounded or self.is_field:
            self.value = self.buffers.add(VALUE)
        self.memory = self.value if self.is_field else layout.local(parameter.detach())
        if not self.is_rounded:
            self.value = aligned(self.memory.resolve_conj().contiguous())

    @property
    def name(self) -> str:
        """For messages."""
        group = self.group
        place = next(k for k, param in enumerate(group["params"]) if param is self.parameter)
        name = repr(group["param_names"][place]) if "param_names" in group else self.index
        within = f" in group {group['name']!r}" if "name" in group else ""
        return f"parameter {name}{within}"

    @property
    def previous(self) -> Tensor:
        return self.value if self.is_adams else self.buffers[PREVIOUS.key]

    @property
    def previous_gradient(self) -> Tensor:
        return self.buffers[(EXP_AVG if self.is_adams else PREVIOUS_GRADIENT).key]

    @property
    def extrapolation(self) -> Tensor:
        return self.buffers[EXTRAPOLATION.key]

    @property
    def mean_gradient(self) -> Tensor:
        """With no buffer of its own it takes the last gradient's, as on minibatches."""
        return self.buffers.get(MEAN_GRADIENT.key, self.previous_gradient)

    def loose(self, buffer: Buffer) -> Tensor:
        """A `LooseBuffer`. That of a pack is in the state of its first member."""
        return self.members[0].buffers[buffer.key]

    @property
    def keeps_gradient(self) -> bool:
        """Whether `previous_gradient` holds the last gradient, and not the `mean_gradient`."""
        return MEAN_GRADIENT.key in self.buffers

    @property
    def is_frozen(self) -> bool:
        return not self.parameter.requires_grad and self.parameter.grad is None

    @property
    def takes_adams_step(self) -> bool:
        return self.is_adams and not self.is_frozen

    @property
    def proximals(self) -> list[Proximal]:
        return [part for part in (self.shrinkage, self.constraint) if part is not None]

    def read_value(self) -> None:
        if self.is_rounded:
            kept = self.value.to(self.memory.dtype) == self.memory
            torch.where(kept, self.value, self.memory, out=self.value)
        elif self.value is not self.memory:
            self.value.copy_(self.memory)

    def read(self) -> None:
        """Fetch the value, and the gradient: zeros if there is none."""
        self.read_value()
        # A field's gradients are always zero.
        self.gradient = self.previous_gradient if self.is_field else self.dense(self.parameter.grad)

    def dense(self, gradient: Tensor | None) -> Tensor:
        """A gradient in the form of `value`."""
        if gradient is None or gradient._is_zerotensor():
            return Space.of(self.value).zeros()
        gradient = gradient if self.layout.mesh is None else self.layout.local(gradient)
        gradient = gradient.detach().to_dense().to(self.value.dtype)
        return gradient.resolve_conj().resolve_neg().contiguous()

    def write(self) -> None:
        """Hand the value back, and tell autograd, which does not see what the kernels do."""
        if self.value is not self.memory:
            self.memory.copy_(self.value)
        torch.autograd.graph.increment_version(self.parameter)
        torch.clear_autocast_cache()  # it would keep its copy of the parameter until its block ends
        self.gradient = self.previous_gradient  # lets `zero_grad` free the user's tensor

    def remember(self) -> None:
        """Keep the value and its gradient, before the value moves on."""
        self.previous.copy_(self.value)
        self.previous_gradient.copy_(self.gradient)

    def go_back(self, kept: float = 0.0) -> None:
        """Return to the remembered point and gradient, or else keep a fraction of the move."""
        point = self.previous.lerp(self.value, kept) if kept else self.previous
        self.value.copy_(self.project(point))
        if not kept:
            self.gradient = self.previous_gradient.clone()

    def move_to(self, x: Tensor) -> None:
        self.remember()
        self.value.copy_(x)

    def place(self, x: Tensor) -> None:
        """Hand a stored point to the user. The constraint may have been tightened since."""
        self.value.copy_(self.project(x))
        self.write()

    def project(self, x: Tensor) -> Tensor:
        """The nearest point at which the constraint is finite, and the shrinkage too."""
        if self.shrinkage is not None and self.shrinkage.regularizer._has_domain():
            x = self.shrinkage.project(x)
        return x if self.constraint is None else self.constraint.project(x)

    def step_size(self, tau: float) -> StepSize:
        return self.rate * tau if self.metric is None else self.metric * (self.rate * tau)

    def forward_point(self, direction: Tensor, step: StepSize) -> Tensor:
        """`value - step * direction`, as the shrinkage must see it."""
        if isinstance(step, Tensor):
            x = torch.addcmul(self.value, step, direction, value=-1)
        else:
            x = torch.sub(self.value, direction, alpha=step)
        # Groups shrink after the projection onto x >= 0, and single entries before a box's.
        if self.constraint and self.shrinkage and not self.shrinkage.regularizer._is_entrywise():
            return self.project(x)
        return x

    def descend(self, direction: Tensor, tau: float) -> Tensor:
        """`prox(value - step * direction)`, for the shrinkage and the constraint together."""
        if not self.rate:
            return self.value.clone()
        step = self.step_size(tau)
        x = self.forward_point(direction, step)
        for part in self.proximals:
            x = part.prox(x, step)
        return x

    def gathered_from(self, gradients: dict[Tensor, Tensor]) -> Tensor:
        """Other gradients, by parameter, in the form of `value`; its own where there is none."""
        parts = []
        for member, present in zip(self.members, self.split(self.gradient), strict=True):
            other = None if member.is_field else gradients.get(member.parameter)
            other = present if other is None else member.layout.local(other).to_dense()
            parts.append(other.to(self.value.dtype).flatten())
        return torch.cat(parts).view(self.value.shape)

    def coupled_axes(self) -> Axes:
        """Those along which the prox needs one step size."""
        ndim = len(self.space.shape)
        axes = {axis for part in self.proximals for axis in part.regularizer._coupled_axes(ndim)}
        return tuple(range(ndim) if self.needs_one_step else sorted(axes))

    def pooled(self, x: Tensor, pool: Callable[..., Tensor] = torch.mean) -> Tensor:
        """`x`, made constant along the `coupled_axes`."""
        axes = self.coupled_axes()
        if not axes:
            return x
        if self.layout.axis not in axes:
            return pool(x, axes, keepdim=True).expand(x.shape)
        whole = self.layout.gathered(x)
        return self.layout.local(pool(whole, axes, keepdim=True).expand(whole.shape))

    def mean_sizes(self, x: Tensor) -> Tensor:
        """Each member's mean of `|x|`, as a factor for `value`."""
        return self.layout.gathered(x).abs().mean()

    def member_sums(self, x: Tensor) -> Tensor:
        """Each member's sum over this rank's part of the real tensor `x`."""
        return x.sum(dtype=sum_dtype(x.device))[None]

    def by_member(self, values: Sequence[float]) -> StepSize:
        """Given a number for each member, a factor for `value`."""
        return values[0]

    def split(self, x: Tensor) -> Sequence[Tensor]:
        """The members' parts of a tensor that is laid out as `value` is."""
        return (x,)
