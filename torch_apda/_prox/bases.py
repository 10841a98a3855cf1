"""Orthogonal bases in which convolutions and the Laplacian are diagonal, or nearly so."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import torch
from torch import Tensor

from torch_apda._utils import Axes
from torch_apda._variables import Space


class Fourier:
    """For images that wrap round. A real image keeps half of its last axis's coefficients.

    A *spectrum* is a real tensor of the images' shape, with a number for each frequency.
    """

    _TURN = 2 * math.pi  # the phase that the lowest frequency gains across the image

    def __init__(self, space: Space, axes: Axes, scales: Sequence[float] = ()) -> None:
        """`axes` count from the end. The `scales` multiply the Laplacian's differences."""
        self._space, self.axes, self._scales = space, tuple(axes), scales or [1.0] * len(axes)
        self._sizes = [space.shape[axis] for axis in self.axes]
        self.pixels = math.prod(self._sizes)
        self.shape = list(space.shape)  # of the coefficients
        if not space.dtype.is_complex:
            self.shape[self.axes[-1]] = self._sizes[-1] // 2 + 1

    def coefficients(self, x: Tensor) -> Tensor:
        return (torch.fft.fftn if x.is_complex() else torch.fft.rfftn)(x, dim=self.axes)

    def image(self, coefficients: Tensor) -> Tensor:
        """Too large by the number of `pixels`; a later pass can divide at no cost."""
        transform = torch.fft.ifftn if self._space.dtype.is_complex else torch.fft.irfftn
        return transform(coefficients, self._sizes, self.axes, norm="forward").contiguous()

    def forward(self, x: Tensor) -> Tensor:
        """The coefficients, as rows of real numbers."""
        return self._rows(torch.view_as_real(self.coefficients(x)))

    def backward(self, rows: Tensor) -> Tensor:
        """The `image` of such rows."""
        return self.image(torch.view_as_complex(rows.view(*self.shape, 2)))

    def power(self, x: Tensor) -> Tensor:
        """The spectrum of the squared coefficients."""
        squares = torch.view_as_real(torch.fft.fftn(x, dim=self.axes)).square_()
        return squares[..., 0] + squares[..., 1]

    def as_rows(self, spectrum: Tensor) -> Tensor:
        kept = spectrum.narrow(self.axes[-1], 0, self.shape[self.axes[-1]])
        return self._rows(torch.stack([kept, self._imaginary_part(spectrum, kept)], -1))

    def neighbours(self, axis: int, reach: int) -> Tensor:
        """The indices of an axis's frequencies, with `reach` more at either end."""
        size = self._space.shape[axis]
        return torch.arange(-reach, size + reach, device=self._space.device) % size

    def differences(self) -> list[Tensor]:
        """What each periodic difference multiplies the coefficients by."""
        return [
            self._cast((1j * self._angles(axis)).expm1() * scale)
            for axis, scale in zip(self.axes, self._scales, strict=True)
        ]

    def laplacian(self) -> Tensor:
        """The spectrum of its eigenvalues."""
        terms = [
            self._cast((2 * (self._angles(axis, size) / 2).sin() * scale).square())
            for axis, size, scale in zip(self.axes, self._sizes, self._scales, strict=True)
        ]
        return reduce(torch.add, terms).expand(self._space.shape)

    @cached_property
    def weights(self) -> Tensor:
        """For each place in a row: how many coefficients it stands for, over the `pixels`."""
        last = self.axes[-1]
        weights = torch.full(self.shape[last:], 1 / self.pixels, dtype=torch.float64, device="cpu")
        if not self._space.dtype.is_complex:
            weights[1 : (self._sizes[-1] + 1) // 2] *= 2
        return self._cast(weights.flatten().repeat_interleave(2))

    def _imaginary_part(self, spectrum: Tensor, real_part: Tensor) -> Tensor:
        return real_part

    def _angles(self, axis: int, count: int = 0) -> Tensor:
        """Each coefficient's phase from one pixel to the next; on the host, in double precision."""
        indices = torch.arange(count or self.shape[axis], dtype=torch.float64, device="cpu")
        return (indices * (self._TURN / self._space.shape[axis])).view(-1, *[1] * (-axis - 1))

    def _cast(self, x: Tensor) -> Tensor:
        real = self._space.dtype.to_real()
        dtype = real.to_complex() if x.is_complex() else real
        return x.to(dtype).to(self._space.device).contiguous()

    def _rows(self, pairs: Tensor) -> Tensor:
        return pairs.contiguous().view(math.prod(self.shape[: self.axes[-1]]), -1)


class Cosine(Fourier):
    """For real images that are mirrored at their edges: the DCT-II, by one FFT (Makhoul, 1980).

    Along the last axis, of size `n`, coefficient `k` holds frequency `k` in its real part, and
    frequency `n - k` in its imaginary part.
    """

    _TURN = math.pi

    def __init__(self, space: Space, axes: Axes, scales: Sequence[float] = ()) -> None:
        super().__init__(space, axes, scales)
        # By axis: the even entries in order, and then the odd ones backwards.
        self._folds, self._unfolds, self._opposites, self._mixes, self._unmixes = {}, {}, {}, {}, {}
        for axis, size in zip(self.axes, self._sizes, strict=True):
            indices = torch.arange(size, device=space.device)
            self._folds[axis] = torch.cat([indices[::2], indices[1::2].flip(0)])
            self._unfolds[axis] = self._folds[axis].argsort()
            self._opposites[axis] = -indices[: self.shape[axis]] % size
        *twiddles, last = [(-0.5j * self._angles(axis)).exp() for axis in self.axes]
        self._twiddles = self._cast(last), self._cast(last.conj_physical())
        for axis, twiddle in zip(self.axes, twiddles, strict=False):
            mix = torch.stack([twiddle, twiddle.conj()]) / math.sqrt(2)
            unmix = torch.stack([mix[1], -1j * mix[1]])
            mix[:, 0], unmix[:, 0] = 0.5, 0.5  # frequency 0 is its own opposite
            self._mixes[axis], self._unmixes[axis] = self._cast(mix), self._cast(unmix)

    def coefficients(self, x: Tensor) -> Tensor:
        x = super().coefficients(_picked(x, self._folds))
        return self._mixed(x, self._mixes).mul_(self._twiddles[0])

    def image(self, coefficients: Tensor) -> Tensor:
        x = super().image(self._mixed(coefficients * self._twiddles[1], self._unmixes))
        return _picked(x, self._unfolds)

    def power(self, x: Tensor) -> Tensor:
        last, coefficients = self.axes[-1], self.coefficients(x)
        high = coefficients.imag.narrow(last, 1, (self._sizes[-1] - 1) // 2).flip(last)
        return torch.cat([coefficients.real, high], last).square_()

    def neighbours(self, axis: int, reach: int) -> Tensor:
        size = self._space.shape[axis]
        indices = torch.arange(-reach, size + reach, device=self._space.device) % (2 * size)
        return torch.minimum(indices, 2 * size - 1 - indices)

    def _imaginary_part(self, spectrum: Tensor, real_part: Tensor) -> Tensor:
        return spectrum.index_select(self.axes[-1], self._opposites[self.axes[-1]])

    def _mixed(self, x: Tensor, factors: dict[int, Tensor]) -> Tensor:
        """Each frequency with its opposite, along all axes but the last."""
        for axis, (own, other) in factors.items():
            x = x.index_select(axis, self._opposites[axis]).mul_(other).addcmul_(x, own)
        return x


def _picked(x: Tensor, indices: dict[int, Tensor]) -> Tensor:
    for axis, index in indices.items():
        x = x.index_select(axis, index)
    return x


def bases_for(space: Space, axes: Axes, scales: Sequence[float] = ()) -> list[Fourier]:
    """Fourier's, and for real images the cosines."""
    kinds = [Fourier] if space.dtype.is_complex else [Fourier, Cosine]
    return [kind(space, axes, scales) for kind in kinds]
