"""The race's problems with cheap gradients, whose fields have short solvers of their own."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from race_problems import noise, periodic_variation


@dataclass
class Unmixing:
    """Each pixel's spectrum is a mixture of a library's. It is scored at the nearest `x >= 0`."""

    library: np.ndarray  # bands by materials
    observed: np.ndarray  # bands by pixels
    start: np.ndarray
    weight: float
    time_limit: float = 10.0

    def objective(self, x):
        x = np.asarray(x, np.float64).reshape(self.start.shape).clip(0)
        fit = ((self.library @ x.reshape(len(x), -1) - self.observed) ** 2).sum() / 2
        return fit + self.weight * sum(map(periodic_variation, x))


@dataclass
class Dipole:
    """A field map is the susceptibility's convolution with a dipole, and is known in the head."""

    kernel: np.ndarray  # laid out as by `rfftn`
    trust: np.ndarray
    truth: np.ndarray
    weight: float
    time_limit: float = 10.0

    def __post_init__(self):
        self.observed = self.field(self.truth) + 0.003 * noise(self.truth.shape)
        self.start = np.zeros_like(self.truth)

    def field(self, x):
        return scipy.fft.irfftn(self.kernel * scipy.fft.rfftn(x), x.shape)

    def objective(self, x):
        x = np.asarray(x, np.float64).reshape(self.start.shape)
        fit = ((self.trust * (self.field(x) - self.observed)) ** 2).sum() / 2
        return fit + self.weight * sum(abs(np.roll(x, -1, axis) - x).sum() for axis in range(3))


@dataclass
class LocallyLowRank:
    """Frames with their own lines of the spectrum, and the nuclear norm of each block's series."""

    mask: np.ndarray
    truth: np.ndarray
    weight: float
    block: int = 8
    time_limit: float = 10.0

    def __post_init__(self):
        real, imaginary = 0.01 * noise((2, *self.truth.shape))
        self.observed = self.mask * (
            scipy.fft.fft2(self.truth, norm="ortho") + real + 1j * imaginary
        )
        self.start = scipy.fft.ifft2(self.observed, norm="ortho")

    def objective(self, x):
        x = np.asarray(x, np.complex128)
        fit = (abs(self.mask * scipy.fft.fft2(x, norm="ortho") - self.observed) ** 2).sum() / 2
        count = x.shape[-1] // self.block
        blocks = x.reshape(len(x), count, self.block, count, self.block).transpose(1, 3, 0, 2, 4)
        values = np.linalg.svd(blocks.reshape(count**2, len(x), -1), compute_uv=False)
        return fit + self.weight * values.sum()


def unmixing(size, data, materials=12, bands=50):
    """Smooth spectra that overlap. Each material has its own range of a photograph's greys."""
    centres, wavelengths = np.linspace(0, 1, materials), np.linspace(0, 1, bands)[:, None]
    library = 0.2 + np.exp(-(((wavelengths - centres) / 0.2) ** 2))
    shares = np.maximum(
        1 - (materials - 1) * abs(data.photograph(size).ravel() - centres[:, None]), 0
    )
    observed = library @ shares + 0.02 * noise((bands, size**2))
    return Unmixing(library, observed, np.full((materials, size, size), 1 / materials), 0.005)


def dipole(size, data):
    """A head whose slices are a phantom, which fades towards the top and the bottom."""
    height = np.linspace(-1, 1, size)[:, None, None]
    inside = (data.phantom(size) > 0.05) & (abs(height) < 0.75)
    truth = 0.2 * inside * np.where(abs(height) < 0.35, 1.0, 0.5) * (data.phantom(size) - 0.2)
    axes = *2 * [scipy.fft.fftfreq(size)], scipy.fft.rfftfreq(size)
    squares = np.square(np.meshgrid(*axes, indexing="ij"))
    kernel = 1 / 3 - squares[0] / np.maximum(squares.sum(0), 1e-12)
    kernel[0, 0, 0] = 0
    return Dipole(kernel, inside * (0.6 + 0.4 * height), truth, 2e-4)


def locally_low_rank(size, data, frames=16):
    """A bolus of contrast reaches the brighter tissue first."""
    tissue, time = data.phantom(size), np.linspace(0, 1, frames)[:, None, None]
    truth = tissue * (1 + np.exp(-(((time - 1 + data.photograph(size)) / 0.25) ** 2))) + 0j
    chances = 0.2 + np.exp(-((scipy.fft.fftfreq(size)[:, None] / 0.05) ** 2))
    return LocallyLowRank(np.random.RandomState(3).rand(frames, size, 1) < chances, truth, 0.05)


FIELD_PROBLEMS = {
    "unmixing 12 x 128²": (unmixing, 128),
    "dipole inversion 64³": (dipole, 64),
    "locally low rank 16 x 96²": (locally_low_rank, 96),
}
