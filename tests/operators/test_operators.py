"""Every operator's adjoint and norm bound, from one table, and forward maps against references."""

import copy

import deepinv
import numpy as np
import pylops
import pytest
import pywt
import scipy.ndimage
import scipy.sparse as sp
import scipy.sparse.linalg
import sigpy.mri
import torch

import torch_apda as ta
from support import difference_matrices
from torch_apda._problem.bound_operator import BoundOperator
from torch_apda._problem.operator_norm import dot
from torch_apda._utils.numbers import as_real
from torch_apda._variables.buffers import Space
from torch_apda.operators.base import as_operator
from torch_apda.operators.gradient import GradientMinusField, SymmetrizedGradient

REAL, COMPLEX = torch.float64, torch.complex128
RANDOM = np.random.RandomState(0)
MATRIX = torch.tensor(RANDOM.randn(5, 12) * (RANDOM.rand(5, 12) < 0.5))
KERNEL = torch.tensor(RANDOM.randn(3, 4))
IMAGE = (6, 8)


def noisy_blur():
    noise = deepinv.physics.GaussianNoise(1.0)
    return deepinv.physics.Blur(KERNEL[None, None], padding="circular", noise_model=noise)


TABLE = {
    "identity": (lambda: None, [IMAGE]),
    "gradient 1-D": (lambda: ta.Gradient(1), [(2, 7)]),
    "gradient 2-D": (lambda: ta.Gradient(), [IMAGE]),
    "gradient of one row": (lambda: ta.Gradient(), [(1, 5)]),
    "gradient 4-D": (lambda: ta.Gradient(4), [(2, 3, 2, 3)]),
    "periodic, spaced": (lambda: ta.Gradient(boundary="periodic", spacing=(0.5, 3)), [IMAGE]),
    "TGV first": (lambda: GradientMinusField(ta.Gradient(), 2.0), [IMAGE, (2, *IMAGE)]),
    "TGV second": (lambda: SymmetrizedGradient(ta.Gradient(), 2.0), [(2, *IMAGE)]),
    "mask": (lambda: ta.Mask(torch.rand(IMAGE) < 0.5), [(2, *IMAGE)]),
    "complex mask": (lambda: ta.Mask(torch.randn(8, dtype=COMPLEX)), [IMAGE]),
    "fft": (lambda: ta.FFT(), [IMAGE]),
    "convolution": (lambda: ta.Convolution(KERNEL), [(5, 7)]),
    "zero convolution": (lambda: ta.Convolution(KERNEL, boundary="zero"), [IMAGE]),
    "wide convolution": (lambda: ta.Convolution(KERNEL), [(2, 4, 32)]),
    "wide zero convolution": (lambda: ta.Convolution(KERNEL.T, boundary="zero"), [(5, 32)]),
    "complex convolution": (lambda: ta.Convolution(KERNEL * (1 + 2j)), [IMAGE]),
    "wavelet": (lambda: ta.Wavelet("db2", 2), [IMAGE]),
    "composed": (lambda: ta.Mask(torch.rand(IMAGE)) @ ta.FFT() @ (-3 * ta.Identity()), [IMAGE]),
    "composed with a matrix": (lambda: ta.Compose(MATRIX, ta.Gradient(1)), [(12,)]),
    "stacked": (lambda: 2 * ta.Stack(ta.Gradient(), ta.FFT(), lambda x: x[::2]), [IMAGE]),
    "dense": (lambda: MATRIX, [(12, 2)]),
    "complex dense": (lambda: MATRIX * 1j, [(12,)]),
    "coo": (lambda: MATRIX.to_sparse(), [(12,)]),
    "complex csr": (lambda: (MATRIX * (1 + 1j)).to_sparse_csr(), [(12, 2)]),
    "csc": (lambda: MATRIX.to_sparse_csc(), [(12,)]),
    "blocks": (lambda: MATRIX.to_sparse_bsr((1, 2)), [(12,)]),
    "integer scipy": (lambda: sp.coo_array(([1, 2, 3], ([0, 0, 1], [1, 1, 2]))), [(3,)]),
    "numpy": (lambda: MATRIX.numpy(), [(12,)]),
    "scipy sparse": (lambda: sp.csr_array(MATRIX.numpy()), [(3, 4)]),
    "scipy operator": (lambda: sp.linalg.aslinearoperator(MATRIX.numpy()), [(12,)]),
    "pylops": (lambda: pylops.Gradient(IMAGE), [IMAGE]),
    "pylops fft": (lambda: pylops.signalprocessing.FFT2D(IMAGE), [IMAGE]),
    "sigpy": (lambda: sigpy.linop.FiniteDifference(IMAGE), [IMAGE]),
    "sigpy coils": (lambda: sigpy.mri.linop.Sense(sigpy.mri.birdcage_maps((3, *IMAGE))), [IMAGE]),
    "function of two": (lambda: lambda a, b: (a - b.flip(0), a.cumsum(0)), [(5,), (5,)]),
    "module": (lambda: torch.nn.Conv2d(1, 2, 3, bias=False).double(), [(1, *IMAGE)]),
    "deepinv": (noisy_blur, [(1, 1, *IMAGE)]),
}
REAL_ONLY = ["module", "deepinv"]


def bind(source, shapes, dtype=REAL):
    spaces = [Space(torch.Size(shape), dtype, torch.device("cpu")) for shape in shapes]
    return BoundOperator(as_operator(source), spaces)


@pytest.mark.filterwarnings("ignore:Sparse ... tensor")
@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, REAL) for name in TABLE] + [(name, COMPLEX) for name in TABLE if name not in REAL_ONLY],
)
def test_adjoint_and_norm_bound(name, dtype):
    make, shapes = TABLE[name]
    operator = bind(make(), shapes, dtype)
    generator = torch.Generator().manual_seed(1)
    xs = [space.random(generator) for space in operator.inputs]
    ys = [space.random(generator) for space in operator.outputs]
    with torch.no_grad():
        assert dot(operator.forward(xs), ys) == pytest.approx(dot(xs, operator.adjoint(ys)))
        columns = []
        for x in xs:
            x.zero_()
        for entries in (as_real(x).view(-1) for x in xs):
            for index in range(len(entries)):
                entries[index] = 1
                columns.append(torch.cat([as_real(y).flatten() for y in operator.forward(xs)]))
                entries[index] = 0
    true_norm = float(torch.linalg.matrix_norm(torch.stack(columns), 2))
    assert true_norm * (1 - 1e-12) <= operator.norm <= 2 * true_norm


@pytest.mark.parametrize("seed", range(3))
def test_estimate_is_a_tight_upper_bound_on_a_flat_spectrum_with_one_spike(seed):
    torch.manual_seed(seed)
    diagonal = 0.95 * torch.rand(50_000)
    diagonal[torch.randint(50_000, ())] = 1.0
    assert 1.0 <= bind(lambda x: diagonal * x, [(50_000,)], torch.float32).norm <= 1.03


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_gradient_is_forward_differences(ndim, periodic):
    x = torch.randn(2, 3, 4, 5, dtype=REAL)
    found = ta.Gradient(ndim, boundary="periodic" if periodic else "neumann", spacing=2)(x)
    expected = [m @ x.flatten().numpy() / 2 for m in difference_matrices(x.shape, ndim, periodic)]
    assert found.shape == (ndim, *x.shape)
    np.testing.assert_allclose(found.flatten(1), expected, atol=1e-14)


@pytest.mark.parametrize(("boundary", "mode"), [("periodic", "wrap"), ("zero", "constant")])
@pytest.mark.parametrize("shape", [IMAGE, (5, 7), (2, 3), (2, 33)])
def test_convolution_matches_scipy(boundary, mode, shape):
    x = torch.randn(shape, dtype=REAL, requires_grad=True)
    convolution = ta.Convolution(KERNEL.clone(), boundary=boundary)
    expected = scipy.ndimage.convolve(x.detach(), KERNEL, mode=mode)
    np.testing.assert_allclose(convolution(x).detach(), expected, atol=1e-12)
    assert torch.autograd.gradgradcheck(lambda x: convolution(x).square(), x)
    convolution.kernel.mul_(2)
    np.testing.assert_allclose(convolution(x).detach(), 2 * expected, atol=1e-12)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["haar", "db3", "sym4"])
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_wavelet_matches_pywavelets(name, ndim):
    x = torch.randn((8, 16, 12)[:ndim], dtype=REAL)
    expected, _ = pywt.coeffs_to_array(pywt.wavedecn(x.numpy(), name, "periodization", level=2))
    np.testing.assert_allclose(ta.Wavelet(name, 2, ndim)(x), expected, atol=1e-12)


def test_set_up_leaves_the_random_state_and_the_operators_gradient_alone():
    module = torch.nn.Conv2d(1, 2, 3, bias=False)
    x = torch.nn.Parameter(torch.rand(1, 8, 8))
    random_state = torch.get_rng_state()
    optimizer = ta.APDA([x], module, ta.L1(0.1))
    ta.solve(optimizer, lambda: (x - 1).square().sum(), tol=0, max_steps=5)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert module.weight.grad is None


def test_an_operator_that_works_in_place_does_not_touch_the_parameter():
    x = torch.nn.Parameter(torch.tensor([3.0, -0.1]))

    class Doubling:
        def __call__(self, v):
            return v.mul_(2)

        adjoint = __call__

    optimizer = ta.APDA([x], Doubling(), ta.L1(0.5))
    ta.solve(optimizer, lambda: 0.5 * (x - torch.tensor([3.0, -0.1])).square().sum())
    torch.testing.assert_close(x.detach(), torch.tensor([2.0, 0.0]), atol=1e-3, rtol=0)


def test_an_edited_scipy_matrix_gets_a_new_adjoint():
    operator = ta.Compose(sp.csr_array(MATRIX.numpy()))
    operator.load_state_dict(ta.Compose(sp.csr_array(2 * MATRIX.numpy())).state_dict())
    for instance in (operator, copy.deepcopy(operator)):
        x = torch.ones(12, dtype=REAL, requires_grad=True)
        instance(x).sum().backward()
        torch.testing.assert_close(x.grad, 2 * MATRIX.sum(0))


@pytest.mark.parametrize("shape", [(13, 21), (30, 16), (5, 7)])
@pytest.mark.parametrize("name", ["haar", "db4"])
def test_wavelet_shrinkage_treats_the_border_like_the_rest(shape, name):
    x = ta.denoise(torch.ones(shape), ta.Penalty(ta.Wavelet(name), ta.L1(0.2)))
    assert x.max() - x.min() < 2e-3 < 1 - x.max()


def test_a_sigpy_operator_is_applied_as_sigpy_does_and_checks_its_shape():
    linop, x = sigpy.linop.FFT(IMAGE), torch.randn(IMAGE, dtype=REAL)
    np.testing.assert_allclose(ta.Compose(linop)(x), linop(x.numpy() + 0j), atol=1e-12)
    with pytest.raises(ValueError, match="built for shape"):
        ta.Compose(linop)(x.T)


@pytest.mark.parametrize("shape", [(2, 8, 16), (13, 21)])
def test_wavelet_adjoint_is_autograds_and_is_differentiable(shape):
    wavelet, x = ta.Wavelet("db2", 2), torch.randn(shape, dtype=REAL, requires_grad=True)
    y = torch.randn_like(wavelet(x)).requires_grad_()
    found = wavelet.adjoint(y, shape)
    torch.testing.assert_close(found, torch.autograd.grad(wavelet(x), x, y)[0])
    torch.testing.assert_close(torch.autograd.grad(found, y, x)[0], wavelet(x))
    torch.testing.assert_close(wavelet(wavelet.adjoint(y)), y)
    with pytest.raises(ValueError, match="pass the image's shape"):
        wavelet.adjoint(y[..., 1:])


def test_a_wavelets_subclass_gets_its_adjoint_from_autograd():
    class Doubled(ta.Wavelet):
        def forward(self, x):
            return 0.5 * super().forward(x)

    assert bind(Doubled("haar", 2), [(5, 7)]).norm > 0


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_level_weights_follow_pywavelets_layout(ndim):
    shape, weights = (8, 16, 12)[:ndim], [0, 0.1, 0.2]
    coarse, *details = pywt.wavedecn(np.zeros(shape), "haar", "periodization", level=2)
    filled = [
        {k: x + w for k, x in bands.items()} for bands, w in zip(details, weights[1:], strict=True)
    ]
    found = ta.Wavelet("haar", 2, ndim).level_weights((5, *shape), weights)
    np.testing.assert_array_equal(found, pywt.coeffs_to_array([coarse, *filled])[0])
