"""Orthogonal wavelet transforms."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_apda._kernels.choice import has_wavelet_kernel
from torch_apda._kernels.cpp import backend
from torch_apda._utils import (
    Axes,
    Named,
    Shape,
    apply_with_adjoint,
    as_tensor,
    checked_count,
    constant,
    full_precision,
    is_plain,
    is_traced,
)
from torch_apda.operators.base import LinearOperator
from torch_apda.operators.transforms import last_axes

Filter = tuple[float, ...]


class Wavelet(LinearOperator):
    """An orthogonal, periodic wavelet transform. It needs the package PyWavelets for its filters.

    The coefficients are laid out as by `pywt.coeffs_to_array`, with the coarsest band first. An
    image whose size is no multiple of `2 ** levels` is first mirrored up to one. Its coarse
    coefficients then count in proportion to the data that they cover, so that a penalty treats the
    border like the rest.

    Args:
        wavelet: The name of an orthogonal wavelet: `"haar"`, `"dbN"`, `"symN"` or `"coifN"`.
        levels: How many times the image is halved.
        ndim: How many of the last axes to transform.

    Raises:
        ImportError: If PyWavelets is not installed.
        ValueError: If the wavelet is not orthogonal.

    Example:
        This solves for the coefficients, and leaves the coarsest level free.

        >>> import torch, torch_apda as ta
        >>> wavelet, data = ta.Wavelet("haar", levels=2), torch.ones(8, 8).triu()
        >>> c = torch.zeros(8, 8, requires_grad=True)
        >>> sparsity = ta.L1(wavelet.level_weights(c.shape, [0, 0.1, 2.0]))
        >>> optimizer = ta.AcceleratedAPDA([c], regularizer=sparsity)
        >>> _ = ta.solve(optimizer, lambda: (wavelet.adjoint(c) - data).square().sum())
        >>> int(c.count_nonzero())  # of 64
        9
    """

    _passes = 30  # see `_methods/economy.py`

    def __init__(self, wavelet: str = "db4", levels: int = 3, ndim: int = 2) -> None:
        super().__init__()
        self.wavelet = wavelet
        self.levels = checked_count("Wavelet's levels", levels)
        self.ndim = checked_count("Wavelet's ndim", ndim)
        self.__set_up(*_filters(wavelet))

    def __set_up(self, low: Sequence[float], high: Sequence[float]) -> None:
        self.__low, self.__high = tuple(low), tuple(high)
        self.__axes = tuple(range(-self.ndim, 0))
        self.norm_bound = 1.0  # mirroring raises it, once such a size has been seen

    def __setstate__(self, state: Named) -> None:
        """Earlier releases kept the filters in a buffer, and then under other names."""
        super().__setstate__(state)
        if "_Wavelet__low" not in state:
            buffer = self._buffers.pop("filters", None)
            self.__set_up(
                *((state["_low"], state["_high"]) if buffer is None else buffer.T.tolist())
            )

    def _spatial_axes(self, ndim: int) -> Axes:
        return self.__axes[-ndim:] if ndim else ()

    @property
    def filters(self) -> Tensor:
        """The low-pass and the high-pass filter, as two columns."""
        return torch.tensor([self.__low, self.__high], dtype=torch.float64, device="cpu").T

    def forward(self, x: Tensor) -> Tensor:
        last_axes("Wavelet", self.ndim, x)
        sizes = x.shape[-self.ndim :]
        for axis, length in zip(self.__axes, self.__extended(sizes), strict=True):
            x = _mirrored(x, axis, length)
        return self.__weighted(self.__differentiable(x, is_inverse=False), sizes)

    def adjoint(self, y: Tensor, shape: Shape | None = None) -> Tensor:
        """Return the adjoint transform of the coefficients `y`. Autograd can differentiate it.

        If the image's sizes are multiples of `2 ** levels`, this is the inverse. To solve for the
        coefficients of any other image, round its size up, and crop what this returns.

        Args:
            y: Coefficients, laid out as the transform returns them.
            shape: The image's shape. Pass it to get the exact adjoint of a transform that has
                mirrored the image up to a larger size. That adjoint is not the inverse.
        """
        last_axes("Wavelet", self.ndim, y)
        sizes = (y.shape if shape is None else shape)[-self.ndim :]
        if y.shape[-self.ndim :] != self.__extended(sizes):
            raise ValueError(
                f"An image of size {tuple(sizes)} has {self.__extended(sizes)} coefficients, but "
                f"these have shape {tuple(y.shape)}. Make them by calling the Wavelet, and pass "
                "the image's shape to adjoint."
            )
        x = self.__differentiable(self.__weighted(y, sizes), is_inverse=True)
        for axis in self.__axes:
            x = _folded(x, axis, sizes[axis])
        return x

    def level_weights(self, shape: Shape, weights: Sequence[float]) -> Tensor:
        """Return a weight for each coefficient, in the coefficients' shape, to give to `L1`.

        Args:
            shape: The shape of the image, or of its coefficients.
            weights: `levels + 1` numbers: one for the coarsest approximation, and then one for
                each level of detail from coarse to fine. A weight of 0 leaves its level free.
        """
        values = as_tensor(weights, "weights")
        if values.shape != (self.levels + 1,) or len(shape) < self.ndim:
            raise ValueError(
                f"level_weights needs a shape with {self.ndim} or more axes, and {self.levels + 1} "
                "weights: the coarsest approximation's, and then each level's. Got the shape "
                f"{tuple(shape)} and the weights {weights}."
            )
        levels = torch.empty(self.__extended(shape[-self.ndim :]), dtype=torch.long, device="cpu")
        for halvings in range(self.levels + 1):
            levels[self.__corner(levels, halvings)] = self.levels - halvings
        found = values[levels.to(values.device)]
        return found if isinstance(weights, Tensor) else found.double()

    def __extended(self, sizes: Shape) -> tuple[int, ...]:
        return tuple(size + -size % 2**self.levels for size in sizes)

    def __differentiable(self, x: Tensor, is_inverse: bool) -> Tensor:
        if is_traced() or is_plain(x):
            return self.__transform(x, is_inverse)
        ways = is_inverse, not is_inverse
        return apply_with_adjoint(
            x, *(functools.partial(self.__transform, is_inverse=i) for i in ways)
        )

    def __transform(self, x: Tensor, is_inverse: bool) -> Tensor:
        if has_wavelet_kernel(x):
            return backend.wavelet(x, self.__low + self.__high, self.levels, self.ndim, is_inverse)
        with full_precision(x.device.type):
            return (self.__compose if is_inverse else self.__decompose)(x, self.levels)

    def __mirrors(self, sizes: Shape) -> list[tuple[int, "_Mirror"]]:
        mirrors = [
            (axis, _mirror(size, self.__low, self.levels))
            for axis, size in zip(self.__axes, sizes, strict=True)
            if size % 2**self.levels
        ]
        self.norm_bound = max(self.norm_bound, math.prod(mirror.norm for _, mirror in mirrors))
        return mirrors

    def __weighted(self, y: Tensor, sizes: Shape) -> Tensor:
        mirrors = self.__mirrors(sizes)
        if not mirrors:
            return y
        y, coarse = y.clone(), self.__corner(y, self.levels)
        for axis, mirror in mirrors:
            weights = constant(mirror.weights, y.dtype.to_real(), y.device)
            y[coarse] = y[coarse] * weights.view(-1, *[1] * (-axis - 1))
        return y

    def __corner(self, x: Tensor, levels: int) -> Any:
        return ..., *(slice(x.shape[axis] >> levels) for axis in self.__axes)

    def __decompose(self, x: Tensor, levels: int) -> Tensor:
        for axis in self.__axes:
            x = self.__split(x.movedim(axis, -1)).movedim(-1, axis)
        if levels > 1:
            coarse = self.__corner(x, 1)
            x[coarse] = self.__decompose(x[coarse], levels - 1)
        return x

    def __compose(self, y: Tensor, levels: int) -> Tensor:
        if levels > 1:
            y, coarse = y.clone(), self.__corner(y, 1)
            y[coarse] = self.__compose(y[coarse].clone(), levels - 1)
        for axis in self.__axes:
            y = self.__merge(y.movedim(axis, -1)).movedim(-1, axis)
        return y

    def __split(self, x: Tensor) -> Tensor:
        """One level along the last axis: the low band, then the high band."""
        size, taps = x.shape[-1], len(self.__low)
        wrapped = (torch.arange(size + taps - 2, device=x.device) + 1 - taps // 2) % size
        bank = constant((self.__low, self.__high), x.dtype, x.device)
        bands = x.index_select(-1, wrapped).unfold(-1, taps, 2) @ bank.T
        return torch.cat(bands.unbind(-1), -1)

    def __merge(self, y: Tensor) -> Tensor:
        """The inverse of `_split`."""
        half, reach = y.shape[-1] // 2, len(self.__low) // 2
        wrapped = (torch.arange(half + reach - 1, device=y.device) + 1 - reach) % half
        bands = y.reshape(*y.shape[:-1], 2, half)  # batched backward passes cannot unflatten
        windows = bands.index_select(-1, wrapped).unfold(-1, reach, 1)
        bank = constant((self.__low, self.__high), y.dtype, y.device)
        pairs = (windows @ bank.view(2, reach, 2).flip(1)).sum(-3)
        return pairs.reshape(y.shape).roll(1 - reach, -1)

    def _signature(self) -> str:
        return f"Wavelet({self.wavelet}, {self.levels}, {self.ndim})"


def _filters(wavelet: str) -> tuple[Filter, Filter]:
    try:
        import pywt
    except ImportError as error:
        raise ImportError("Wavelet needs PyWavelets: pip install PyWavelets") from error
    if str(wavelet).lower() not in pywt.wavelist(kind="discrete"):
        raise ValueError(f"Wavelet knows no wavelet={wavelet!r}. Use haar, dbN, symN or coifN.")
    bank = pywt.Wavelet(wavelet)
    if not bank.orthogonal or abs(sum(tap * tap for tap in bank.dec_lo) - 1) > 1e-8:
        raise ValueError(f"wavelet={wavelet!r} is not orthogonal. Use haar, dbN, symN or coifN.")
    return tuple(bank.dec_lo[::-1]), tuple(bank.dec_hi[::-1])


def _mirrored(x: Tensor, axis: int, length: int) -> Tensor:
    while (size := x.shape[axis]) < length:
        added = min(size, length - size)
        x = torch.cat([x, x.narrow(axis, size - added, added).flip(axis)], axis)
    return x


def _folded(x: Tensor, axis: int, size: int) -> Tensor:
    """The adjoint of `_mirrored`. On a GPU, `index_add` would sum in any order."""
    if (added := x.shape[axis] - size) == 0:
        return x
    if added > size:
        x, added = _folded(x, axis, 2 * size), size
    inner, edge, image = x.split([size - added, added, added], axis)
    return torch.cat([inner, edge + image.flip(axis)], axis)


class _Mirror:
    """The extension of one axis."""

    def __init__(self, size: int, low: Filter, levels: int) -> None:
        sources = np.pad(np.arange(size), (0, -size % 2**levels), "symmetric")
        copies = np.bincount(sources)
        fractions: Any = 1 / copies[sources]
        for _ in range(levels):
            taps = enumerate(low, 1 - len(low) // 2)
            fractions = sum(tap * np.roll(fractions, -k)[::2] for k, tap in taps) / math.sqrt(2)
        self.weights = tuple(fractions.tolist())
        self.norm = math.sqrt(copies.max()) * max(abs(fractions).max(), 1.0)


_mirror = functools.lru_cache(maxsize=64)(_Mirror)
