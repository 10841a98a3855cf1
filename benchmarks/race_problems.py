"""The race's problems. Their objectives are in NumPy and float64, and use nothing of ours.

Each is built from a size, and from `data`, a source in `race_data.py`.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.sparse as sp
import scipy.special


@dataclass
class Imaging:
    """`|K x - observed|^2 / 2 + weight TV(x)`; `K` is a mask, a blur, rays, or the identity."""

    start: np.ndarray
    observed: np.ndarray
    weight: float
    mask: np.ndarray | None = None
    kernel: np.ndarray | None = None
    rays: sp.csr_matrix | None = None
    isotropic: bool = True
    threads: int | None = None

    def __post_init__(self):
        self.lipschitz = 1.0
        if self.kernel is not None:
            padded = np.zeros(self.start.shape)
            padded[: len(self.kernel), : len(self.kernel)] = self.kernel
            self.response = scipy.fft.rfft2(np.roll(padded, -(len(self.kernel) // 2), (0, 1))).real
        if self.rays is not None:
            self.lipschitz = float(sp.linalg.svds(self.rays, 1, random_state=0)[1][0] ** 2)

    def measure(self, x):
        if self.kernel is not None:
            return scipy.fft.irfft2(self.response * scipy.fft.rfft2(x))
        if self.rays is not None:
            return self.rays @ x.ravel()
        return x if self.mask is None else self.mask * x

    def objective(self, x):
        x = np.asarray(x, np.float64).reshape(self.start.shape)
        fit = ((self.measure(x) - self.observed) ** 2).sum() / 2
        return fit + self.weight * (lengths(rises(x)) if self.isotropic else abs(rises(x)).sum())


def rises(x):
    return np.stack([np.diff(x, axis=a, append=x.take([-1], a)) for a in range(x.ndim)])


def periodic_variation(x):
    return sum(abs(np.roll(x, -1, axis) - x).sum() for axis in (0, 1))


def haar_norm(x, levels):
    """The sum of the moduli of Haar's coefficients."""
    if not levels:
        return abs(x).sum()
    a, b, c, d = (x[row::2, column::2] / 2 for row in (0, 1) for column in (0, 1))
    details = a + b - c - d, a - b + c - d, a - b - c + d
    return np.abs(details).sum() + haar_norm(a + b + c + d, levels - 1)


def lengths(components):
    return np.sqrt((components**2).sum(0)).sum()


@dataclass
class Pet:
    """`KL(counts, rays x + scatter) + weight TV(x)`, scored at the nearest `x >= 0`."""

    start: np.ndarray
    counts: np.ndarray  # views by bins
    scatter: np.ndarray
    rays: sp.csr_matrix
    weight: float
    time_limit: float = 10.0

    def objective(self, x):
        x = np.asarray(x, np.float64).reshape(self.start.shape).clip(0)
        expected = (self.rays @ x.ravel()).reshape(self.counts.shape) + self.scatter
        return scipy.special.kl_div(self.counts, expected).sum() + self.weight * lengths(rises(x))


@dataclass
class Lensless:
    """A cropped convolution with periodic anisotropic TV, scored at the nearest `x >= 0`."""

    truth: np.ndarray
    psf: np.ndarray
    weight: float
    time_limit: float = 10.0

    def __post_init__(self):
        margin = (len(self.truth) - len(self.psf)) // 2
        self.sensor = 2 * (slice(margin, -margin),)
        self.response = scipy.fft.rfft2(scipy.fft.ifftshift(np.pad(self.psf, margin)))
        clean = self.measure(self.truth)
        self.observed = clean + 0.005 * clean.max() * noise(clean.shape)
        self.start = np.zeros_like(self.truth)

    def measure(self, x):
        return scipy.fft.irfft2(self.response * scipy.fft.rfft2(x))[self.sensor]

    def objective(self, x):
        x = np.asarray(x, np.float64).reshape(self.start.shape).clip(0)
        fit = ((self.measure(x) - self.observed) ** 2).sum() / 2
        return fit + self.weight * periodic_variation(x)


@dataclass
class Mri:
    """Coils' masked spectra, with periodic anisotropic TV and Haar wavelets, as SigPy has them."""

    coils: np.ndarray
    mask: np.ndarray
    truth: np.ndarray
    weight: float
    wavelet_weight: float

    def __post_init__(self):
        disturbance = noise((2, *self.coils.shape))
        self.samples = self.scan(self.truth) + 0.01 * self.mask * (
            disturbance[0] + 1j * disturbance[1]
        )
        self.start = np.zeros_like(self.truth)

    def scan(self, x):
        return self.mask * scipy.fft.fft2(self.coils * x, norm="ortho")

    def objective(self, x):
        x = np.asarray(x, np.complex128)
        fit = (abs(self.scan(x) - self.samples) ** 2).sum() / 2
        return fit + self.weight * periodic_variation(x) + self.wavelet_weight * haar_norm(x, 3)


@dataclass
class TgvDenoising:
    """Its unknowns are the image and the field's two components, stacked."""

    start: np.ndarray
    weight: float

    def __post_init__(self):
        size = len(self.start)
        line = sp.diags([-np.r_[np.ones(size - 1), 0], np.ones(size - 1)], [0, 1])
        down, across = sp.kron(line, sp.eye(size)), sp.kron(sp.eye(size), line)
        inside, shear = [sp.diags(matrix.diagonal()) for matrix in (down, across)], np.sqrt(0.5)
        rows = [[down, inside[0], None], [across, None, inside[1]], [None, down, None]]
        rows += [[None, None, across], [None, shear * across, shear * down]]
        self.matrix = sp.bmat(rows, "csr")

    def objective(self, stacked):
        stacked = np.asarray(stacked, np.float64).ravel()
        images = (self.matrix @ stacked).reshape(5, -1)
        fit = ((stacked[: self.start.size] - self.start.ravel()) ** 2).sum() / 2
        return fit + self.weight * (lengths(images[:2]) + 2 * lengths(images[2:]))


@dataclass
class Logistic:
    """The logistic loss of rows of unit length, plus `weight |x|_1`."""

    features: sp.csr_matrix
    labels: np.ndarray

    def __post_init__(self):
        self.signed = (sp.diags(self.labels) @ self.features).tocsr()
        self.start = np.zeros(self.signed.shape[1])
        self.weight = float(0.005 * abs(self.signed.sum(0)).max())
        self.lipschitz = float(sp.linalg.svds(self.signed, 1, random_state=0)[1][0] ** 2 / 4)

    def objective(self, x):
        x = np.asarray(x, np.float64).ravel()
        return np.logaddexp(0, -(self.signed @ x)).sum() + self.weight * abs(x).sum()


def noise(shape):
    return np.random.RandomState(0).standard_normal(shape)


def inpainting(size, data):
    truth = data.photograph(size)
    mask = np.random.RandomState(10).random_sample(truth.shape) <= 0.4
    return Imaging(mask * truth, mask * truth, 0.01, mask=mask)


def denoising(size, data):
    noisy = data.photograph(size) + 0.1 * noise((size, size))
    return Imaging(noisy, noisy, 0.1)


def signal(size, data, weight):
    levels = np.random.RandomState(1).standard_normal(size // 500).repeat(500)
    noisy = levels + 0.5 * noise(size)
    return Imaging(noisy, noisy, weight, isotropic=False, threads=1)


def anisotropic(size, data, weight):
    noisy = denoising(size, data).observed
    return Imaging(noisy, noisy, weight, isotropic=False, threads=1)


def tgv(size, data):
    return TgvDenoising(denoising(size, data).observed, 0.1)


def mri(size, data, count=8, wavelet_weight=0.001):
    down, across = np.indices((size, size)) / size - 0.5
    truth = data.phantom(size)
    turns = np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    offsets = down + 1j * across - 0.75 * turns
    coils = offsets / abs(offsets) ** 2
    frequencies = np.hypot(*np.meshgrid(*2 * [scipy.fft.fftfreq(size)]))
    mask = np.random.RandomState(1).rand(size, size) < 1.45 / (1 + (frequencies / 0.12) ** 2)
    coils /= np.linalg.norm(coils, axis=0)
    return Mri(coils, mask, truth * np.exp(2j * down), 0.002, wavelet_weight)


def deblurring(size, data):
    line = np.exp(-(np.arange(-6, 7) ** 2) / (2 * 1.5**2))
    truth = data.photograph(size)
    problem = Imaging(truth, truth, 1e-3, kernel=np.outer(line, line) / line.sum() ** 2)
    problem.start = problem.observed = problem.measure(truth) + 0.01 * noise(truth.shape)
    return problem


def projector(size, views):
    """Parallel beams; each pixel is shared between the two detector bins nearest to it."""
    angles = np.pi * np.arange(views) / views
    centres = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2
    bins = 3 * size // 2
    positions = np.stack([np.sin(angles), np.cos(angles)], 1) @ centres + (bins - 1) / 2
    nearest = np.stack([np.floor(positions), np.floor(positions) + 1])
    rows = (nearest + bins * np.arange(views)[:, None]).astype(int)
    columns = np.broadcast_to(np.arange(size**2), rows.shape)
    fractions = 1 - abs(positions - nearest)
    return sp.csr_matrix(
        (fractions.ravel(), (rows.ravel(), columns.ravel())), (bins * views, size**2)
    )


def tomography(size, data, views=30):
    truth = data.phantom(size)
    rays = projector(size, views)
    return Imaging(0 * truth, rays @ truth.ravel() + 0.4 * noise(rays.shape[0]), 1.0, rays=rays)


def pet(size, data, views=120, trues=1e6):
    """A body of water in a field 40 cm wide, with a cold spot and three hot ones."""
    down, across = np.indices((size, size)) / size - 0.5
    body = np.hypot(down / 0.3, across / 0.42) < 1
    truth = 1.0 * body
    spots = [(0, -0.2, 0.09, 0), (-0.12, 0.1, 0.05, 3), (0.1, 0.22, 0.03, 4), (0.15, 0, 0.015, 6)]
    for row, column, radius, uptake in spots:
        truth[np.hypot(down - row, across - column) < radius] = uptake
    rays = projector(size, views)
    attenuation = 0.096 * 40 / size * body  # water's is 0.096 / cm at 511 keV
    rays = (sp.diags(np.exp(-rays @ attenuation.ravel())) @ rays).sorted_indices()
    rays *= trues / (rays @ truth.ravel()).sum()
    unscattered = (rays @ truth.ravel()).reshape(views, -1)
    scatter = 0.5 * scipy.ndimage.gaussian_filter1d(unscattered, size / 4)
    counts = np.random.RandomState(0).poisson(unscattered + scatter).astype(float)
    start = np.full(truth.shape, (counts - scatter).sum() / rays.sum())
    return Pet(start, counts, scatter, rays, 2.0)


def caustic(size, rays_per_pixel=8):
    """Where a smooth random diffuser sends a grid of parallel rays."""
    fine = size * rays_per_pixel
    surface = scipy.ndimage.gaussian_filter(noise((fine, fine)), 4 * rays_per_pixel, mode="wrap")
    slopes = np.stack(np.gradient(surface))
    landings = np.indices(surface.shape) / rays_per_pixel + 4 * slopes / slopes.std()
    hits = np.histogram2d(*landings.reshape(2, -1), size, [(0, size)] * 2)[0]
    return hits / hits.sum()


def lensless(size, data):
    """A picture on a screen in a dark room."""
    return Lensless(np.pad(data.photograph(size // 2), size // 4), caustic(size // 2), 3e-5)


def volume(size, data):
    depth, height, width = np.indices((size,) * 3) / size - 0.5
    ball = depth**2 + height**2 + width**2 < 0.16
    truth = 0.5 * ball + 0.5 * ((abs(depth) < 0.15) & (abs(height + width) < 0.2) & ball)
    noisy = truth + 0.2 * noise(truth.shape)
    return Imaging(noisy, noisy, 0.15)


def logistic(size, data):
    features, labels = data.classes()
    features.indices, features.indptr = (
        x.astype(np.int32) for x in (features.indices, features.indptr)
    )
    return Logistic(features, labels)


PROBLEMS = {
    "inpainting 256²": (inpainting, 256),
    "denoising 256²": (denoising, 256),
    "deblurring 256²": (deblurring, 256),
    "tomography 128²": (tomography, 128),
    "tomography 256²": (functools.partial(tomography, views=60), 256),
    "PET 128²": (pet, 128),
    "lensless 256²": (lensless, 256),
    "volume 64³": (volume, 64),
    "logistic": (logistic, None),
    "MRI 128², 8 coils": (mri, 128),
    "TGV denoising 256²": (tgv, 256),
    **{f"signal, weight {w}": (functools.partial(signal, weight=w), 100_000) for w in (1, 30)},
    **{
        f"anisotropic 256², weight {w}": (functools.partial(anisotropic, weight=w), 256)
        for w in (0.1, 1)
    },
    "inpainting 1024²": (inpainting, 1024),
    "denoising 1024²": (denoising, 1024),
    "deblurring 1024²": (deblurring, 1024),
}
