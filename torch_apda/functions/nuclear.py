"""The nuclear norm, of whole matrices or of blocks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_apda._utils import (
    Axes,
    Shape,
    at_least_single,
    at_widest,
    checked_axes,
    checked_count,
    full_precision,
    is_untransformed,
    sum_dtype,
)
from torch_apda._utils.numbers import TensorMap
from torch_apda.functions.base import Data, Regularizer, StepSize
from torch_apda.functions.norms import Dims, Norm, clip_factor, distinct_axes


class _Unfolding(NamedTuple):
    """How a tensor becomes a stack of matrices. Zeros fill up the blocks at its far edges."""

    rows: Axes  # the axes
    block: int | tuple[int, ...] | None  # the sizes along the other axes

    def sizes(self, owner: Regularizer, shape: Shape) -> list[int]:
        """Of a block, along every axis."""
        rows, sizes = distinct_axes(owner, self.rows, len(shape)), list(shape)
        others = [axis for axis in range(len(shape)) if axis not in rows]
        block = self.block or math.prod(shape)
        block = (block,) * len(others) if isinstance(block, int) else block
        if len(block) != len(others) or not others:
            raise ValueError(
                f"With dim={self.rows}, shape {tuple(shape)} has {len(others)} axes left for "
                f"Nuclear's columns. It needs at least one, and block={self.block} must be one "
                "size, or a size for each of those."
            )
        for axis, size in zip(others, block, strict=True):
            sizes[axis] = min(size, shape[axis])
        return sizes

    def matrices(self, owner: Regularizer, x: Tensor) -> tuple[Tensor, TensorMap]:
        """The stack, and the function that puts such a stack back."""
        sizes, rows = self.sizes(owner, x.shape), distinct_axes(owner, self.rows, x.ndim)
        margins = [-length % size for length, size in zip(x.shape, sizes, strict=True)]
        padded = F.pad(x, [n for margin in reversed(margins) for n in (0, margin)])
        split = [n for k, size in enumerate(sizes) for n in (padded.shape[k] // size, size)]
        within = sorted(range(x.ndim), key=lambda axis: axis not in rows)
        order = [*range(0, len(split), 2), *(2 * axis + 1 for axis in within)]
        blocks, height = padded.reshape(split).permute(order), math.prod(sizes[k] for k in rows)

        def folded(stack: Tensor) -> Tensor:
            whole = stack.reshape(blocks.shape).movedim([*range(len(order))], order)
            return whole.reshape(padded.shape)[(*map(slice, x.shape),)].contiguous()

        return blocks.reshape(-1, height, math.prod(sizes) // height), folded


class Nuclear(Norm):
    r"""The nuclear norm, which lowers the rank of a matrix, or of each block of a series.

    .. math:: g(X) = w \sum_k \sigma_k(X), \quad \text{over the singular values } \sigma_k

    Args:
        weight: A non-negative number. Without `dim`, it may be a tensor that has size 1 on the
            last two axes.
        dim: The axis, or axes, along which the rows lie, such as the frames of a series. All the
            other axes then make up the columns. By default the matrices are the last two axes.
        block: With `dim`, it cuts the other axes into blocks of this size, and each block is a
            matrix of its own. That is a locally low-rank penalty. A sequence gives a size for each
            of those axes, and a size of 1 keeps the items of a batch apart. The blocks at the far
            edges may be smaller.

    Raises:
        ValueError: If `weight` is negative or NaN, or `block` is given without `dim`. Shapes are
            checked when it meets a tensor.

    Example:
        >>> import torch, torch_apda as ta
        >>> ta.Nuclear(1.0)(torch.tensor([[2.0, 0.0], [0.0, -3.0]]))
        tensor(5.)
        >>> series = torch.ones(4, 16, 16)  # four equal frames, in four blocks of rank one
        >>> ta.Nuclear(1.0, dim=0, block=8)(series).round()
        tensor(64.)
    """

    __unfolding: _Unfolding | None = None

    def __init__(self, weight: Data, dim: Dims | None = None, *, block: Dims | None = None) -> None:
        super().__init__(weight)
        if dim is None and block is not None:
            raise ValueError("Nuclear's block needs dim, which names the axis of the frames.")
        if isinstance(block, Sequence):
            block = tuple(checked_count("Nuclear's block", size) for size in block)
        elif block is not None:
            block = checked_count("Nuclear's block", block)
        if dim is not None:
            self.__unfolding = _Unfolding(checked_axes("dim", dim), block)

    def value(self, x: Tensor) -> Tensor:
        stack, _ = self.__matrices(x)
        if _suits_gram(stack):
            values = torch.linalg.eigvalsh(_gram(stack)).relu().sqrt().to(stack.dtype.to_real())
        else:
            values = torch.linalg.svdvals(stack)
        return (self._like("weight", stack) * values.unsqueeze(-2)).sum()

    def prox(self, x: Tensor, step: StepSize) -> Tensor:
        if isinstance(step, Tensor) and self.__unfolding:
            step = step.amax()  # it is the same everywhere
        return self.__scaled(x, lambda s: 1 - clip_factor(s, step * self._like("weight", s)))

    def prox_conjugate(self, y: Tensor, step: StepSize) -> Tensor:
        return self.__scaled(y, lambda s: clip_factor(s, self._like("weight", s)))

    def __matrices(self, x: Tensor) -> tuple[Tensor, TensorMap]:
        if self.__unfolding is None:
            return at_least_single(x), Tensor.contiguous
        return self.__unfolding.matrices(self, at_least_single(x))

    def __scaled(self, x: Tensor, gain: TensorMap) -> Tensor:
        """With each singular value multiplied by its gain."""
        stack, folded = self.__matrices(x)
        with full_precision(x.device.type):
            if not _suits_gram(stack):
                left, values, right = torch.linalg.svd(stack, full_matrices=False)
                values = values.unsqueeze(-2)
                return folded((left * (values * gain(values))) @ right).to(x.dtype)
            squares, vectors = torch.linalg.eigh(_gram(stack))
            gains = gain(squares.relu().sqrt().unsqueeze(-2))
            mixing = ((vectors * gains) @ vectors.mH).to(stack.dtype)
            return folded(mixing @ stack if _is_wide(stack) else stack @ mixing).to(x.dtype)

    def _check_shapes(self, x: Tensor) -> None:
        if x.ndim < 2:
            raise ValueError(
                f"Nuclear needs a matrix, but its argument has shape {tuple(x.shape)}. "
                "Use an operator that reshapes it, or keep vectors in another param group."
            )
        shape = self.weight.shape if isinstance(self.weight, Tensor) else ()
        if self.__unfolding:
            self.__unfolding.sizes(self, x.shape)
            if shape:
                raise ValueError("With dim, Nuclear takes one weight. Give it a number.")
        if any(size != 1 for size in shape[-2:]):
            raise ValueError(
                f"Nuclear's weight has shape {tuple(shape)}, which does not broadcast "
                "to one weight a matrix. Give it size 1 on the last two axes."
            )
        super()._check_shapes(x)

    def _couples(self, axis: int, ndim: int) -> bool:
        return self.__unfolding is not None or axis >= ndim - 2

    def _is_costly(self) -> bool:
        return True

    def _signature(self) -> str:
        return f"{type(self).__name__}{list(self.__unfolding or ()) or ''}"


def _is_wide(stack: Tensor) -> bool:
    return stack.shape[-2] <= stack.shape[-1]


def _suits_gram(stack: Tensor) -> bool:
    """Squaring loses half of the digits, so it needs a precision that has twice as many.

    Given NaN, `eigh` would blame the matrix's condition, and the SVD names the true cause.
    """
    has_digits = stack.dtype.to_real() is not sum_dtype(stack.device)
    return has_digits and is_untransformed(stack) and bool(stack.sum().isfinite())


def _gram(stack: Tensor) -> Tensor:
    """Of the short side."""
    wide = at_widest(stack)
    return wide @ wide.mH if _is_wide(stack) else wide.mH @ wide
