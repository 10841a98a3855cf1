"""Orthogonal wavelet transforms."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_apda.backends.base import FilterBank
from torch_apda.backends.choice import choose_backend
from torch_apda.operators.base import LinearOperator
from torch_apda.operators.transforms import last_axes
from torch_apda.utils import (
    apply_with_adjoint,
    checked_count,
    constant,
    is_plain,
    is_traced,
    without_autocast,
)

Filter = tuple[float, ...]


class Wavelet(LinearOperator):
    """An orthogonal wavelet transform of the last `ndim` axes, with PyWavelets' filters.

    It is periodic, and laid out as `pywt.coeffs_to_array` does, the coarsest band first. Other
    sizes are mirrored up to a multiple of `2 ** levels`. Coarse coefficients then count in
    proportion to the data that they cover, so that a penalty treats the border like the rest.
    """

    def __init__(self, wavelet: str = "db4", levels: int = 3, ndim: int = 2) -> None:
        super().__init__()
        try:
            import pywt
        except ImportError as error:
            raise ImportError("Wavelet needs PyWavelets: pip install PyWavelets") from error
        bank = pywt.Wavelet(wavelet)
        self._low, self._high = tuple(bank.dec_lo[::-1]), tuple(bank.dec_hi[::-1])
        if not bank.orthogonal or abs(sum(tap * tap for tap in self._low) - 1) > 1e-8:
            raise ValueError(f"{wavelet!r} is not orthogonal. Use haar, dbN, symN or coifN.")
        self.wavelet = wavelet
        self.levels = checked_count("Wavelet's levels", levels)
        self.ndim = checked_count("Wavelet's ndim", ndim)
        self._spatial_axes = tuple(range(-self.ndim, 0))
        self.norm_bound = 1.0  # mirroring raises it, once such a size has been seen

    @property
    def filters(self) -> Tensor:
        return torch.tensor([self._low, self._high], dtype=torch.float64, device="cpu").T

    def forward(self, x: Tensor) -> Tensor:
        last_axes("Wavelet", self.ndim, x)
        sizes = x.shape[-self.ndim :]
        for axis, mirror in self._mirrors(sizes):
            x = x.index_select(axis, constant(mirror.sources, torch.long, x.device))
        if choose_backend(x).filters is None or is_traced():
            return self._weighted(self._transform(x, is_inverse=False), sizes)
        maps = (functools.partial(self._transform, is_inverse=i) for i in (False, True))
        return self._weighted(apply_with_adjoint(x, *maps), sizes)

    def _transform(self, x: Tensor, is_inverse: bool) -> Tensor:
        kernels = choose_backend(x).filters
        if kernels is not None and is_plain(x):
            bank = FilterBank(self._low, self._high, self.levels, self.ndim)
            return kernels.wavelet(bank, x, is_inverse)
        with without_autocast(x.device.type):
            return (self._compose if is_inverse else self._decompose)(x, self.levels)

    def _adjoint_for(self, shape: Sequence[int]) -> Callable[[Tensor], Tensor]:
        """The adjoint, which must be told the size that the mirroring has hidden."""
        sizes = shape[-self.ndim :]

        def adjoint(y: Tensor) -> Tensor:
            x = self._transform(self._weighted(y, sizes), is_inverse=True)
            for axis, mirror in self._mirrors(sizes):
                folded = torch.zeros_like(x.narrow(axis, 0, sizes[axis]))
                x = folded.index_add(axis, constant(mirror.sources, torch.long, x.device), x)
            return x

        return adjoint

    def _mirrors(self, sizes: Sequence[int]) -> list[tuple[int, "_Mirror"]]:
        mirrors = [
            (axis, _mirror(size, self._low, self.levels))
            for axis, size in zip(self._spatial_axes, sizes, strict=True)
            if size % 2**self.levels
        ]
        self.norm_bound = max(self.norm_bound, math.prod(mirror.norm for _, mirror in mirrors))
        return mirrors

    def _weighted(self, y: Tensor, sizes: Sequence[int]) -> Tensor:
        mirrors = self._mirrors(sizes)
        if not mirrors:
            return y
        y, coarse = y.clone(), self._corner(y, self.levels)
        for axis, mirror in mirrors:
            weights = constant(mirror.weights, y.dtype.to_real(), y.device)
            y[coarse] = y[coarse] * weights.view(-1, *[1] * (-axis - 1))
        return y

    def _corner(self, x: Tensor, levels: int) -> Any:
        return ..., *(slice(x.shape[axis] >> levels) for axis in self._spatial_axes)

    def _decompose(self, x: Tensor, levels: int) -> Tensor:
        for axis in self._spatial_axes:
            x = self._split(x.movedim(axis, -1)).movedim(-1, axis)
        if levels > 1:
            coarse = self._corner(x, 1)
            x[coarse] = self._decompose(x[coarse], levels - 1)
        return x

    def _compose(self, y: Tensor, levels: int) -> Tensor:
        if levels > 1:
            y, coarse = y.clone(), self._corner(y, 1)
            y[coarse] = self._compose(y[coarse].clone(), levels - 1)
        for axis in self._spatial_axes:
            y = self._merge(y.movedim(axis, -1)).movedim(-1, axis)
        return y

    def _split(self, x: Tensor) -> Tensor:
        """One level along the last axis: the low band, then the high band."""
        size, taps = x.shape[-1], len(self._low)
        wrapped = (torch.arange(size + taps - 2, device=x.device) + 1 - taps // 2) % size
        filters = constant((self._low, self._high), x.dtype, x.device)
        bands = x.index_select(-1, wrapped).unfold(-1, taps, 2) @ filters.T
        return torch.cat(bands.unbind(-1), -1)

    def _merge(self, y: Tensor) -> Tensor:
        """The inverse of `_split`."""
        half, reach = y.shape[-1] // 2, len(self._low) // 2
        wrapped = (torch.arange(half + reach - 1, device=y.device) + 1 - reach) % half
        bands = y.reshape(*y.shape[:-1], 2, half)  # batched backward passes cannot unflatten
        windows = bands.index_select(-1, wrapped).unfold(-1, reach, 1)
        filters = constant((self._low, self._high), y.dtype, y.device)
        pairs = (windows @ filters.view(2, reach, 2).flip(1)).sum(-3)
        return pairs.reshape(y.shape).roll(1 - reach, -1)

    def _signature(self) -> str:
        return f"Wavelet({self.wavelet}, {self.levels}, {self.ndim})"


class _Mirror:
    """The extension of one axis."""

    def __init__(self, size: int, low: Filter, levels: int) -> None:
        sources = np.pad(np.arange(size), (0, -size % 2**levels), "symmetric")
        copies = np.bincount(sources)
        fractions: Any = 1 / copies[sources]
        for _ in range(levels):
            taps = enumerate(low, 1 - len(low) // 2)
            fractions = sum(tap * np.roll(fractions, -k)[::2] for k, tap in taps) / math.sqrt(2)
        self.sources, self.weights = tuple(sources.tolist()), tuple(fractions.tolist())
        self.norm = math.sqrt(copies.max()) * max(abs(fractions).max(), 1.0)


_mirror = functools.lru_cache(maxsize=64)(_Mirror)
