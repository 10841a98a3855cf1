"""A penalty: an operator bound to a regularizer."""

import copy
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_apda._utils import (
    Named,
    Shape,
    as_tensor,
    at_least_single,
    at_widest,
    checked_number,
    is_in_range,
    is_our_class,
    is_traced,
    warn,
)
from torch_apda.functions import Data, Regularizer, Scaled, as_regularizer
from torch_apda.operators.base import (
    LinearOperator,
    as_operator,
    as_tuple,
    is_library_code,
    norm_bound_of,
)
from torch_apda.operators.gradient import (
    Gradient,
    GradientMinusField,
    SecondDifferences,
    differences_of,
)

_PUBLIC_NAMES = {
    r"L21(\[[^]]*]) of GradientMinusField \+ [^;]*?SymmetrizedGradient": r"TGV\1",
    r"L21(\[[^]]*]) of SecondDifferences": r"Hessian\1",
    r"BoundedLengths(\[[^]]*]) of": r"bounded TV\1 of",
    r"\b_Scale\b": "a factor",
    r"\._(\w+)Operator\b": r".\1",
}


class Summand(NamedTuple):
    """One `g(A x)` of a penalty. `inputs` slices its parameters, followed by its own fields."""

    operator: LinearOperator
    regularizers: tuple[Regularizer, ...]
    inputs: slice = slice(None)

    def for_outputs(self, count: int) -> tuple[Regularizer, ...]:
        """A regularizer for each of the operator's outputs."""
        if len(self.regularizers) not in (1, count):
            raise ValueError(
                f"The operator returns {count} tensor(s), but the penalty has "
                f"{len(self.regularizers)} regularizers. Give one, or one for each."
            )
        return self.regularizers * (count // len(self.regularizers))

    def value(self, *inputs: Tensor) -> Tensor:
        images, values = as_tuple(self.operator(*inputs)), []
        for image, part in zip(images, self.for_outputs(len(images)), strict=True):
            if not is_traced():
                part._check_shapes(image)
            values.append(part.value(at_least_single(image)))
        return sum(values[1:], values[0])


class Penalty:
    """A term of the objective that applies a regularizer `g` to the output of an operator `A`.

    .. math:: g(A x)

    Give it to an optimizer, or call it on tensors to get its value as a term of your loss. That
    value is in single precision at least, and its gradient is zero wherever a length is zero.

    Args:
        operator: A linear module or function, a matrix, an operator of SciPy, PyLops, SigPy or
            DeepInverse, or `None` for the identity.
        regularizer: The function `g`. If the operator returns a tuple, it acts on each part, or is
            itself a tuple with one regularizer for each part.
        params: The tensors to pass to the operator together, as `operator(*params)`. By default
            the penalty acts on each parameter of its group in turn.
        operator_norm: A known upper bound on the operator's norm, which saves estimating it.
        reduction: `"mean"` divides by the number of the input's entries, as `F.mse_loss` does.

    Raises:
        TypeError: If the operator or the regularizer is of no supported kind, or if a penalty
            whose regularizer is a set is called.

    Example:
        >>> import torch, torch_apda as ta
        >>> a, b = torch.ones(3, requires_grad=True), torch.zeros(3, requires_grad=True)
        >>> alike = ta.Penalty(lambda a, b: a - b, ta.L1(0.5), params=[a, b])
        >>> ta.AcceleratedAPDA([a, b], alike).penalty()
        1.5
    """

    def __init__(
        self,
        operator: Any,
        regularizer: Any,
        *,
        params: Tensor | Iterable[Tensor] | None = None,
        operator_norm: float | None = None,
        reduction: str = "sum",
    ) -> None:
        if reduction not in ("sum", "mean"):
            raise ValueError(f"reduction must be 'sum' or 'mean', got {reduction!r}.")
        self._is_mean = reduction == "mean"
        linear = as_operator(operator)
        if regularizer is None:
            raise ValueError(
                "An operator needs a regularizer, such as L1(weight), to act on its output."
            )
        parts = regularizer if isinstance(regularizer, tuple | list) else [regularizer]
        self._summands = [Summand(linear, tuple(map(as_regularizer, parts)))]
        self._read_operator()
        self._params: tuple[Any, ...] | None = None
        if params is not None:
            is_several = isinstance(params, Iterable) and not isinstance(params, Tensor)
            self._params = tuple(params) if is_several else (params,)
            if not self._params or not all(isinstance(param, Tensor) for param in self._params):
                raise TypeError("A penalty's params must be a tensor or several tensors.")
        is_bounded = operator_norm is not None
        self._norm = checked_number("operator_norm", operator_norm) if is_bounded else None

    def _read_operator(self) -> None:
        linear, regularizers, _ = self._summands[0]
        if type(linear) in (Gradient, SecondDifferences, GradientMinusField):  # which add an axis
            for part in (x for whole in regularizers for x in whole._parts()):
                part._component_axes = 1
        self._takes_any_precision = is_library_code(linear) and not any(
            getattr(part, "_strict_dtype", False) for part in linear.modules()
        )

    def __setstate__(self, state: Named) -> None:
        """An earlier release's pickle has other attributes."""
        vars(self).update(state)
        if "_is_mean" not in state:
            self._is_mean = vars(self).pop("_reduction", None) == "mean"
            self._read_operator()

    def __call__(self, *inputs: Tensor) -> Tensor:
        """The value, in single precision at least. Its gradient is zero where a length is."""
        inputs = tuple(map(as_tensor, inputs))
        (summand,) = self._summands_for([x.shape for x in inputs])
        if any(part._is_set for part in summand.regularizers):
            raise TypeError(
                f"This {type(self).__name__} is a constraint, and has no gradient. Give it "
                "to the optimizer. To measure what it bounds, call a penalty with a weight of 1."
            )
        if self._takes_any_precision:
            inputs = tuple(map(at_least_single, inputs))
        if self._has_extreme_spacing():
            total = summand.value(*map(at_widest, inputs)).to(inputs[0].real.dtype)
        else:
            total = summand.value(*inputs)
        return total / max(sum(x.numel() for x in inputs), 1) if self._is_mean else total

    def _has_extreme_spacing(self) -> bool:
        """Whether the squares of its differences would leave the range of single precision."""
        return not all(
            is_in_range(norm_bound_of(summand.operator) or 0.0, torch.float32)
            for summand in self._summands
            if differences_of(summand.operator)
        )

    @property
    def reduction(self) -> str:
        """Whether the value is a `"sum"` or a `"mean"`."""
        return vars(self).get("reduction", "mean" if self._is_mean else "sum")

    @reduction.setter
    def reduction(self, reduction: str) -> None:
        if is_our_class(self):
            raise AttributeError(f"reduction is fixed when a {type(self).__name__} is made.")
        vars(self)["reduction"] = reduction  # a subclass's own, from before a penalty had one

    @property
    def operator(self) -> LinearOperator:
        """The operator, as a module."""
        return self._summands[0].operator

    @property
    def regularizer(self) -> Any:
        """The regularizer, or a tuple of them if there are several."""
        parts = self._summands[0].regularizers
        return parts[0] if len(parts) == 1 else parts

    @property
    def weight(self) -> Data:
        """The regularizer's weight. It can be assigned between steps."""
        if not hasattr(self.regularizer, "weight"):
            raise AttributeError(f"{self.regularizer!r} has no weight.")
        return self.regularizer.weight

    @weight.setter
    def weight(self, weight: Data) -> None:
        if not hasattr(self.regularizer, "weight"):
            raise AttributeError(f"{self.regularizer!r} has no weight to set.")
        self.regularizer.weight = weight

    def _with_norm(self, operator_norm: float) -> "Penalty":
        bounded = copy.copy(self)
        bounded._norm = checked_number("operator_norm", operator_norm)
        return bounded

    def _summands_for(self, shapes: Sequence[Shape]) -> list[Summand]:
        """The summands for inputs of these shapes; it raises if the penalty cannot act on them."""
        _warn_if_colour(self.operator, shapes[0])
        return self._summands

    def _for_shapes(self, shapes: Sequence[Shape]) -> list[Summand]:
        """`_summands_for`, with the reduction."""
        summands = self._summands_for(shapes)
        if not self._is_mean:
            return summands
        factor = 1 / max(sum(map(math.prod, shapes)), 1)
        return [Summand(a, tuple(Scaled(g, factor) for g in gs), at) for a, gs, at in summands]

    def _field_shapes(self, shape: Shape) -> list[Shape]:
        """The auxiliary variables that the optimizer must hold for a parameter of `shape`."""
        return []

    def _signature(self) -> str:
        return " + ".join(
            f"{'/'.join(part._signature() for part in summand.regularizers)} of "
            f"{summand.operator._signature()}"
            for summand in self._summands
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({in_public_terms(self._signature())})"


def in_public_terms(signature: str) -> str:
    """For messages. Checkpoints hold the signatures, so those keep their private names."""
    for pattern, name in _PUBLIC_NAMES.items():
        signature = re.sub(pattern, name, signature)
    return signature


def _warn_if_colour(operator: LinearOperator, shape: Shape) -> None:
    if is_traced() or len(shape) < 3 or (side := min(shape[-3:-1])) < 8:
        return
    options = getattr(differences_of(operator), "_axis_options", None)
    if options and (options.dim, options.channel_dim) != (None, None):
        return
    if 2 < shape[-1] <= max(4, side / 4) and operator._spatial_axes(len(shape)) == (-2, -1):
        warn(
            f"The shape {tuple(shape)} looks like a colour image with its channels last, but the "
            "penalty runs along the last two axes, across the channels. Pass channel_dim=-1, or "
            "move the channels to the front.",
            UserWarning,
        )
