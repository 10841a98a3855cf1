"""The operator base class, and the ways to combine operators."""

import cmath
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor, nn

from torch_apda._utils import Axes, Named, Tensors, is_our_class
from torch_apda._variables import Term

Output = Tensor | Tensors


class LinearOperator(nn.Module):
    """The base class of linear maps. It is a module that composes with `@` and scales with `*`.

    A subclass defines `forward`. If it has no method `adjoint(y)`, autograd supplies the adjoint.
    If it has no attribute `norm_bound`, which is an upper bound on its norm, the norm is estimated.

    Example:
        >>> import torch, torch_apda as ta
        >>> class Flip(ta.LinearOperator):
        ...     def forward(self, x):
        ...         return x.flip(-1)
        >>> (2 * Flip())(torch.tensor([1.0, 2.0]))
        tensor([4., 2.])
    """

    __array_ufunc__ = None  # so that `array @ operator` and `numpy_scalar * operator` come here

    def __matmul__(self, other: Any) -> "LinearOperator":
        if isinstance(other, Tensor):
            raise TypeError("To apply an operator, call it. To compose with a matrix, use Compose.")
        return Compose(self, other)

    def __rmatmul__(self, other: Any) -> "LinearOperator":
        return Compose(other, self)

    def __mul__(self, factor: complex) -> "LinearOperator":
        return Compose(_Scale(factor), self)

    __rmul__ = __mul__

    def __setstate__(self, state: Named) -> None:
        state.pop("_spatial_axes", None)  # an earlier release's tuple, which would hide the method
        super().__setstate__(state)

    def _spatial_axes(self, ndim: int) -> Axes:
        """Those along which it mixes neighbours, if known, counted from the end of its input's."""
        return ()

    def _signature(self) -> str:
        """What a checkpoint must agree on."""
        return type(self).__name__


@functools.singledispatch
def as_operator(source: Any) -> LinearOperator:
    """Wrap any supported kind of operator. `adapters.py` registers the kinds that are not ours."""
    raise NotImplementedError


as_operator.register(LinearOperator, lambda source: source)


def spatial_axes_of(term: Term) -> Axes:
    """The axes of the term's first input along which its operator mixes neighbours, if known."""
    operator, ndim = term.operator.module, len(term.variables[0].space.shape)
    axes = operator._spatial_axes(ndim) if isinstance(operator, LinearOperator) else ()
    return tuple(sorted(axis + ndim for axis in axes))


def norm_bound_of(operator: Any) -> float | None:
    """The operator's own `norm_bound`, be it a number or a method."""
    bound = getattr(operator, "norm_bound", None)
    bound = bound() if callable(bound) else bound
    return None if bound is None else float(bound)


def tensors_of(module: nn.Module) -> list[Tensor]:
    return [*module.parameters(), *module.buffers()]


def is_library_code(operator: Any) -> bool:
    """Whether the operator is made only of this package's classes, which need no checking."""
    return all(
        is_our_class(module) and getattr(module, "_vetted", True)
        for module in operator.modules()
        if not isinstance(module, nn.ModuleList)
    )


class Identity(LinearOperator):
    """The operator that returns its input. It takes no arguments, and `None` means the same.

    .. math:: A x = x

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.Identity()(torch.ones(2))
        tensor([1., 1.])
    """

    norm_bound = 1.0

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y


class _Scale(LinearOperator):
    def __init__(self, factor: complex) -> None:
        super().__init__()
        factor = factor.item() if isinstance(factor, np.generic | np.ndarray) else factor
        if not isinstance(factor, numbers.Complex) or not cmath.isfinite(factor):
            raise TypeError(
                f"An operator is scaled by a finite number, got {factor!r}. "
                "To scale each entry, compose with Mask."
            )
        self.factor: Any = factor
        self.norm_bound = abs(factor)

    def forward(self, *inputs: Tensor) -> Output:
        scaled = tuple(x * self.factor for x in inputs)
        return scaled[0] if len(scaled) == 1 else scaled


class _Combination(LinearOperator):
    _joint_bound: Callable[[list[float]], float]  # from those of its operators

    def __init__(self, *operators: Any) -> None:
        super().__init__()
        if not operators:
            raise ValueError(f"{type(self).__name__} needs at least one operator.")
        self.operators = nn.ModuleList(map(as_operator, operators))

    @property
    def norm_bound(self) -> float | None:
        known = [bound for bound in map(norm_bound_of, self.operators) if bound is not None]
        return self._joint_bound(known) if len(known) == len(self.operators) else None

    def _signature(self) -> str:
        parts = [part._signature() for part in self.operators if isinstance(part, LinearOperator)]
        return f"{type(self).__name__}({', '.join(parts)})"


class Compose(_Combination):
    """Operators applied one after another, from right to left. `A @ B` is `Compose(A, B)`.

    .. math:: (A B) x = A (B x)

    `Compose(A)` alone turns a matrix, or an operator from SciPy, PyLops, SigPy or DeepInverse, into
    a module that autograd can differentiate. Use that to apply such an operator in your loss.

    Args:
        *operators: One or more operators of any supported kind.

    Raises:
        TypeError: If an argument is no operator.

    Example:
        >>> import numpy, torch, torch_apda as ta
        >>> ta.Compose(numpy.ones((1, 2)), 3 * ta.Identity())(torch.tensor([1.0, 2.0]))
        tensor([9.])
    """

    _joint_bound = staticmethod(lambda bounds: math.prod(bounds))

    def forward(self, *inputs: Tensor) -> Output:
        for operator in reversed(self.operators):
            inputs = as_tuple(operator(*inputs))
        return inputs[0] if len(inputs) == 1 else inputs


class Stack(_Combination):
    r"""Several operators on one input, whose outputs form a tuple.

    .. math:: x \mapsto (A x, B x)

    The parts share one dual step size. If their norms differ much, separate penalties are quicker.

    Args:
        *operators: One or more operators of any supported kind.

    Raises:
        TypeError: If an argument is no operator.

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.Stack(ta.Identity(), 2 * ta.Identity())(torch.ones(1))
        (tensor([1.]), tensor([2.]))
    """

    _joint_bound = staticmethod(lambda bounds: math.hypot(*bounds))

    def forward(self, *inputs: Tensor) -> Tensors:
        return tuple(y for operator in self.operators for y in as_tuple(operator(*inputs)))


def as_tuple(output: Any) -> Tensors:
    """An operator's output as a tuple of tensors."""
    is_list = isinstance(output, (tuple, list)) or type(output).__name__ == "TensorList"
    parts = tuple(output[k] for k in range(len(output))) if is_list else (output,)
    if not parts or not all(isinstance(part, Tensor) for part in parts):
        raise TypeError(
            f"An operator must return a tensor or a tuple of tensors, got {type(output).__name__}."
        )
    return parts
