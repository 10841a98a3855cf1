"""An operator tied to its inputs' shapes and dtypes, with a checked adjoint and norm bound."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from torch_apda._problem.operator_norm import (
    JUMP,
    Watch,
    dot,
    eigenvalue_from_above,
    eigenvalue_from_below,
    length,
)
from torch_apda._problem.stencils import stencil_of
from torch_apda._utils import (
    ComparingOnce,
    Tensors,
    checked_number,
    graph_nodes,
    in_domain,
    is_custom,
    random_state_kept,
    working_dtype,
)
from torch_apda._variables import Operator, Space, Vector
from torch_apda.operators.base import (
    LinearOperator,
    as_tuple,
    is_library_code,
    norm_bound_of,
    tensors_of,
)
from torch_apda.operators.differences import lattice_for
from torch_apda.operators.gradient import SecondDifferences, gradient_within
from torch_apda.operators.wavelet import Wavelet

_BOUND_CHECK_STEPS = 10
_TIGHT_UNITS = 20  # of roundoff


class BoundOperator(Operator):
    """`forward` and `adjoint` on tuples of tensors, and an upper bound `norm`."""

    module: LinearOperator

    def __init__(
        self, module: LinearOperator, inputs: Sequence[Space], norm: float | None = None
    ) -> None:
        self.module, self.inputs = module, inputs
        self.name, self.stencil = module._signature(), stencil_of(module, inputs[0].shape)
        self._given_adjoint = getattr(module, "adjoint", None)
        if type(module) is Wavelet:
            self._given_adjoint = partial(module.adjoint, shape=inputs[0].shape)
            self.is_filter_bank = True
        elif getattr(type(module), "adjoint", None) is Wavelet.adjoint:
            self._given_adjoint = None  # a subclass may have changed `forward`
        # Library operators take any precision; a user's module expects the parameter's own.
        vetted = is_library_code(module)
        self._casts = not vetted or norm_bound_of(module) is None
        self.watch: Watch | None = None
        self._graph: tuple[int, Any] = -1, None  # for autograd's adjoint, and when it was made
        self._generator = torch.Generator().manual_seed(0)
        with torch.no_grad(), random_state_kept([space.device for space in inputs]):
            self.outputs = self._trial_run()
            declared_norm = norm_bound_of(module)  # a wavelet's depends on the size
            if not vetted:
                self._check_linear()
                self._check_adjoint()
            self._given_norm, self._vetted = norm, vetted
            self.tight_gain = self._tight_gain()
            self.norm = self._checked_norm(norm, declared_norm if vetted else None, declared_norm)
            if (not vetted or tensors_of(module)) and inputs[0].device.type != "meta":
                self.watch = Watch(self.forward, self.adjoint, self._random(inputs))

    def reading(self) -> Tensor:
        """What `follow` needs, as a tensor, so that it can be fetched along with other sums."""
        self._graph = -1, None  # the closure may have edited the operator
        return cast(Watch, self.watch).reading()

    def follow(self, reading: Sequence[float]) -> bool:
        """Bring the norm bound up to date with the operator, and return whether it has changed."""
        watch, old = self.watch, self.norm
        if watch is None or not watch.has_changed(reading):
            return False
        if not all(map(math.isfinite, reading)):
            raise ValueError("The operator now returns NaN or infinity. Check its weights.")
        declared = norm_bound_of(self.module)
        self.tight_gain = self.tight_gain and self._tight_gain()
        if self._vetted and declared is not None and self._given_norm is None:
            self.norm = declared
            watch.rest()
        elif (followed := watch.followed_norm(old)) is not None and self._given_norm is None:
            self.norm = max(followed, declared or 0.0)
        elif followed is None or followed > JUMP * old:
            with random_state_kept([space.device for space in self.inputs]):
                self.norm = self._checked_norm(self._given_norm, None, declared)
                watch.start_following()
        return self.norm != old

    def forward(self, xs: Vector) -> Tensors:
        if self._casts:  # the copy also shields the iterate from a function that works in place
            xs = [x.to(space.dtype, copy=True) for x, space in zip(xs, self.inputs, strict=True)]
        ys = (y.resolve_conj() for y in as_tuple(self.module(*xs)))
        return tuple(y.to(self._space_of(y).working_dtype) for y in ys)

    def _space_of(self, y: Tensor) -> Space:
        return Space(y.shape, working_dtype(y.dtype), y.device, self.inputs[0].is_wide)

    def adjoint(self, ys: Vector) -> Tensors:
        if self._given_adjoint is None:
            xs = self._adjoint_by_autograd(ys)
        else:
            if self._casts:
                ys = [y.to(dtype, copy=True) for y, dtype in zip(ys, self._dtypes, strict=True)]
            xs = as_tuple(self._given_adjoint(ys[0] if len(ys) == 1 else tuple(ys)))
        pairs = zip(xs, self.inputs, strict=True)
        return tuple(in_domain(x, space.working_dtype).resolve_conj() for x, space in pairs)

    def longest_steps(self, metrics: Vector) -> Tensor:
        if self.stencil is None:
            return torch.stack([metric.max() for metric in metrics]).max()
        gradient, metric = gradient_within(self.module), metrics[-1]  # a field has its parameter's
        if isinstance(self.module, SecondDifferences):
            return lattice_for(self.module, metric.shape).largest_around(metric)
        if gradient is None:
            return metric
        return lattice_for(gradient, metric.shape).largest_nearby(metric, gradient(metric))

    def _adjoint_by_autograd(self, ys: Vector) -> Tensors:
        """One forward pass serves all the sweeps of a step, if its graph is PyTorch's own."""
        is_kept = bool(self._graph[0] == ComparingOnce.epoch and ComparingOnce.under_way)
        xs, images = self._graph[1] if is_kept else self._recorded()
        if self.watch and not is_kept and not any(map(is_custom, graph_nodes(images))):
            self._graph, is_kept = (ComparingOnce.epoch, (xs, images)), True
        used = [(z, y) for z, y in zip(images, ys, strict=True) if z.requires_grad]
        if not used:
            raise RuntimeError("its output does not depend on its input through autograd")
        outputs, weights = zip(*used, strict=True)
        differentiable = torch.is_grad_enabled()
        return torch.autograd.grad(
            outputs, xs, weights, is_kept or differentiable, differentiable, materialize_grads=True
        )

    def _recorded(self) -> tuple[Vector, Vector]:
        with torch.inference_mode(False), torch.enable_grad():
            xs = [space.zeros().requires_grad_() for space in self.inputs]
            return xs, self.forward(xs)

    def _trial_run(self) -> list[Space]:
        device = self.inputs[0].device
        if device.type != "meta" and any(x.is_meta for x in tensors_of(self.module)):
            raise ValueError(
                f"The operator is on device meta, but its input is on device {device}. "
                "Give it real weights first."
            )
        try:
            zeros = [space.zeros() for space in self.inputs]
            if self._casts:
                zeros = [x.to(space.dtype) for x, space in zip(zeros, self.inputs, strict=True)]
            images = as_tuple(self.module(*zeros))
        except (RuntimeError, IndexError, TypeError) as error:
            described = "; ".join(
                f"shape {tuple(space.shape)}, dtype {space.dtype}, device {space.device}"
                for space in self.inputs
            )
            raise ValueError(
                f"The operator failed on its input ({described}): {error}\n"
                "Make its shape, dtype and device match the parameter's."
            ) from error
        if any(y.device != self.inputs[0].device for y in images):
            raise ValueError(
                f"The operator's output is not on its input's device, {self.inputs[0].device}. "
                "Move the operator with .to(device)."
            )
        if not all(y.isfinite().all() for y in images if self._casts):
            raise ValueError("The operator returns NaN or infinity at zero. Check its entries.")
        if any(y.any() for y in images if self._casts):
            raise ValueError(
                "The operator is not linear: it does not map zero to zero. Remove its bias "
                "(bias=False), or move the offset into Shifted(regularizer, offset)."
            )
        self._dtypes = [y.dtype for y in images]
        return [self._space_of(y) for y in images]

    def _random(self, spaces: Sequence[Space]) -> list[Tensor]:
        return [space.random(self._generator) for space in spaces]

    def _tolerance(self) -> float:
        # Loose enough for operators that compute in single precision whatever their input.
        coarse = any(working_dtype(space.dtype) != space.dtype for space in self.inputs)
        return 0.1 if coarse else 2e-3

    def _check_linear(self) -> None:
        half = any(space.dtype == torch.float16 for space in self.inputs)
        for scale in (1.0, 10.0 if half else 1e4):  # clamps and saturations show at large scales
            first, second = self._random(self.inputs), self._random(self.inputs)
            mixed = [scale * (a - 2 * b) for a, b in zip(first, second, strict=True)]
            images = zip(self.forward(first), self.forward(second), strict=True)
            expected = [scale * (a - 2 * b) for a, b in images]
            errors = [a - b for a, b in zip(self.forward(mixed), expected, strict=True)]
            if not length(errors) <= self._tolerance() * length(expected):
                raise ValueError(
                    "The operator is not linear: A(u - 2v) differs from A(u) - 2 A(v). Remove "
                    "activations, normalisation and dropout from it, or move them into the loss."
                )

    def _check_adjoint(self) -> None:
        source = "autograd's adjoint of the operator" if self._given_adjoint is None else "adjoint"
        cure = (
            "Write it in differentiable torch operations, or give it an adjoint method."
            if self._given_adjoint is None
            else "Correct the adjoint, or remove it so that autograd supplies one."
        )
        size = sum(space.shape.numel() for space in self.outputs)
        for _ in range(3):
            xs, ys = self._random(self.inputs), self._random(self.outputs)
            try:
                adjoints = self.adjoint(ys)
                if [x.shape for x in adjoints] != [x.shape for x in xs]:
                    raise ValueError(f"it returns shapes {[tuple(x.shape) for x in adjoints]}")
            except (RuntimeError, TypeError, ValueError, NotImplementedError) as error:
                raise ValueError(f"The {source} failed: {error}\n{cure}") from error
            images = self.forward(xs)
            typical = length(images) * length(ys) / math.sqrt(max(size, 1))
            left, right = dot(images, ys), dot(xs, adjoints)
            if not abs(left - right) <= 3 * self._tolerance() * typical:
                raise ValueError(
                    f"The {source} is wrong: <A x, y> = {left:.6g}, but <x, adjoint(y)> = "
                    f"{right:.6g} for random x and y. {cure}"
                )

    def _tight_gain(self) -> float:
        sizes = [sum(space.shape.numel() for space in each) for each in (self.outputs, self.inputs)]
        if self.stencil or not 0 < sizes[0] <= sizes[1] or self.inputs[0].device.type == "meta":
            return 0.0
        generator = torch.Generator().manual_seed(0)  # so that a resumed run finds the same
        ys = [space.random(generator) for space in self.outputs]
        images = self.forward(self.adjoint(ys))
        gain = dot(images, ys) / dot(ys, ys)
        error = length([image - gain * y for image, y in zip(images, ys, strict=True)])
        rounding = _TIGHT_UNITS * torch.finfo(ys[0].dtype).eps
        return gain if error <= rounding * length(images) < math.inf else 0.0

    def _checked_norm(
        self, given: float | None, proved: float | None, declared: float | None
    ) -> float:
        def normal(xs: Vector) -> Vector:
            return self.adjoint(self.forward(xs))

        bound = declared if given is None else given
        if bound is None:
            square = self.tight_gain or eigenvalue_from_above(normal, self._random(self.inputs))
            return math.sqrt(square)
        name = "The operator's norm_bound" if given is None else "operator_norm"
        bound = checked_number(name, bound, zero_ok=True)
        if proved is None or bound < proved * (1 - 1e-9):
            start = self._random(self.inputs)
            least = math.sqrt(eigenvalue_from_below(normal, start, _BOUND_CHECK_STEPS))
            if least > bound * (1 + self._tolerance()):
                raise ValueError(
                    f"{name} is {bound:.6g}, but the operator's norm is at least {least:.6g}. "
                    "Give a true upper bound, or leave it out to have one estimated."
                )
        return bound
