"""Orthogonal bases in which convolutions and the Laplacian are diagonal, or nearly so."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torch_apda.backends.base import Backend, Frequencies
from torch_apda.backends.plain_splitting import opposites
from torch_apda.storage import Space


class Fourier:
    """For images that wrap round. A real image keeps half of its last axis's coefficients.

    A *spectrum* is a real tensor of the images' shape, with a number for each frequency.
    """

    _TURN = 2 * math.pi  # the phase that the lowest frequency gains across the image

    def __init__(self, space: Space, axes: Sequence[int], scales: Sequence[float] = ()) -> None:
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
        """The coefficients, as the rows that `frequencies` describes."""
        return self._rows(torch.view_as_real(self.coefficients(x)))

    def backward(self, rows: Tensor) -> Tensor:
        """The `image` of such rows."""
        return self.image(torch.view_as_complex(rows.view(*self.shape, 2)))

    def plus_inverse(self, x: Tensor, rows: Tensor) -> Tensor:
        image = self.backward(rows)
        return torch.add(x, image, alpha=1 / self.pixels, out=image)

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

    @cached_property
    def frequencies(self) -> Frequencies:
        last, counts = self.axes[-1], self.shape
        eigenvalues = [
            (2 * (self._angles(axis) / 2).sin() * scale).square()
            for axis, scale in zip(self.axes, self._scales, strict=True)
        ]
        weights = torch.full_like(eigenvalues[-1], 1 / self.pixels)
        if not self._space.dtype.is_complex:
            weights[1 : (self._sizes[-1] + 1) // 2] *= 2
        across = sum(eigenvalues[:-1], weights.new_zeros([1] * -last))
        along = eigenvalues[-1].expand(counts[last:])
        imaginary = self._imaginary_eigenvalues(along)
        return Frequencies(
            self._cast(across.expand(*counts[:last], *[1] * -last).flatten()),
            self._cast(torch.stack([along, imaginary], -1).flatten()),
            self._cast(weights.expand(counts[last:]).flatten().repeat_interleave(2)),
        )

    def _imaginary_part(self, spectrum: Tensor, real_part: Tensor) -> Tensor:
        return real_part

    def _imaginary_eigenvalues(self, real_part: Tensor) -> Tensor:
        return real_part

    def _angles(self, axis: int) -> Tensor:
        """Each coefficient's phase from one pixel to the next; on the host, in double precision."""
        indices = torch.arange(self.shape[axis], dtype=torch.float64, device="cpu")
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

    def __init__(
        self, backend: Backend, space: Space, axes: Sequence[int], scales: Sequence[float] = ()
    ) -> None:
        super().__init__(space, axes, scales)
        self._backend, self._mixes, self._unmixes = backend, {}, {}
        *twiddles, last = [(-0.5j * self._angles(axis)).exp() for axis in self.axes]
        self._twiddles = self._cast(last), self._cast(last.conj_physical())
        for axis, twiddle in zip(self.axes, twiddles, strict=False):
            mix = torch.stack([twiddle, twiddle.conj()]) / math.sqrt(2)
            unmix = torch.stack([mix[1], -1j * mix[1]])
            mix[:, 0], unmix[:, 0] = 0.5, 0.5  # frequency 0 is its own opposite
            self._mixes[axis], self._unmixes[axis] = self._cast(mix), self._cast(unmix)

    def coefficients(self, x: Tensor) -> Tensor:
        x = super().coefficients(self._folded(x, is_inverse=False))
        return self._mixed(x, self._mixes).mul_(self._twiddles[0])

    def image(self, coefficients: Tensor) -> Tensor:
        x = super().image(self._mixed(coefficients * self._twiddles[1], self._unmixes))
        return self._folded(x, is_inverse=True)

    def power(self, x: Tensor) -> Tensor:
        last, coefficients = self.axes[-1], self.coefficients(x)
        high = coefficients.imag.narrow(last, 1, (self._sizes[-1] - 1) // 2).flip(last)
        return torch.cat([coefficients.real, high], last).square_()

    def neighbours(self, axis: int, reach: int) -> Tensor:
        size = self._space.shape[axis]
        indices = torch.arange(-reach, size + reach, device=self._space.device) % (2 * size)
        return torch.minimum(indices, 2 * size - 1 - indices)

    def _imaginary_part(self, spectrum: Tensor, real_part: Tensor) -> Tensor:
        return opposites(spectrum, self.axes[-1], self.shape[self.axes[-1]])

    def _imaginary_eigenvalues(self, real_part: Tensor) -> Tensor:
        return 4 * self._scales[-1] ** 2 - real_part

    def _folded(self, x: Tensor, *, is_inverse: bool) -> Tensor:
        for axis in self.axes:
            x = self._backend.fold(x, axis, is_inverse)
        return x

    def _mixed(self, x: Tensor, factors: dict[int, Tensor]) -> Tensor:
        """Along all axes but the last."""
        for axis, pair in factors.items():
            x = self._backend.mix(x, axis, pair)
        return x


def bases_for(
    backend: Backend, space: Space, axes: Sequence[int], scales: Sequence[float] = ()
) -> list[Fourier]:
    """Fourier's, and for real images the cosines."""
    cosines = [] if space.dtype.is_complex else [Cosine(backend, space, axes, scales)]
    return [Fourier(space, axes, scales), *cosines]
