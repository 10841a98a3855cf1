"""The splitting's bases, against SciPy's transforms and the gradient itself."""

import numpy as np
import pytest
import scipy.fft
import torch

import torch_apda as ta
from torch_apda._prox.bases import Cosine, Fourier
from torch_apda._variables.buffers import Space
from torch_apda.operators.differences import lattice_for

GRIDS = [
    ((7,), {"ndim": 1}),
    ((3, 8), {"ndim": 1, "spacing": 0.5}),
    ((2, 5, 6), {"spacing": (2, 1)}),
    ((6, 5, 3), {"channel_dim": -1}),
    ((1, 2), {}),
    ((4, 1), {}),
    ((4, 3, 5), {"ndim": 3}),
    ((191, 180), {}),
    ((5, 4, 6), {"dim": 0}),
    ((5, 4, 6), {"dim": (0, 1), "axis_weights": (3, 0)}),
]


def basis_and_gradient(kind, x, options):
    gradient = ta.Gradient(boundary="periodic" if "Fourier" in kind else "neumann", **options)
    axes, scales, _ = zip(*lattice_for(gradient, x.shape).axes, strict=True)
    grid = Space.of(x), axes, scales
    return (Fourier if "Fourier" in kind else Cosine)(*grid), gradient


@pytest.mark.parametrize(("shape", "options"), GRIDS)
@pytest.mark.parametrize("kind", ["Fourier", "complex Fourier", "cosines"])
def test_a_basis_is_orthogonal_and_makes_the_laplacian_diagonal(kind, shape, options):
    torch.set_num_threads(2)
    x = torch.randn(shape, dtype=torch.complex128 if "complex" in kind else torch.float64)
    basis, gradient = basis_and_gradient(kind, x, options)
    rows, weights = basis.forward(x), basis.weights
    torch.testing.assert_close((weights * rows**2).sum(), x.norm() ** 2)
    laplacian = basis.backward(rows * basis.as_rows(basis.laplacian())) / basis.pixels
    torch.testing.assert_close(laplacian, gradient.adjoint(gradient(x)))

    transform = scipy.fft.fftn if "Fourier" in kind else scipy.fft.dctn
    power = unscaled = abs(transform(x.numpy(), axes=basis.axes, norm="ortho")) ** 2
    last, size = basis.axes[-1], shape[basis.axes[-1]]
    if "cosines" in kind:  # each is scaled by its weight, which only ratios of powers ignore
        counts = np.where(np.arange(size), 2, 1).reshape(-1, *[1] * (-last - 1))
        power = power / counts
    np.testing.assert_allclose(basis.power(x) / basis.pixels, power, atol=1e-9)
    spectrum = basis.power(x.real)
    expected = torch.tensor((spectrum.numpy() * unscaled).sum())
    if "complex" not in kind:
        torch.testing.assert_close((weights * basis.as_rows(spectrum) * rows**2).sum(), expected)
