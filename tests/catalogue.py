"""Problems stated twice: for this package, and independently for CVXPY."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import pywt
import scipy.ndimage
import torch

import torch_apda as ta
from lattices import first_differences, hessian_entries
from support import blocky, difference_matrices

SHAPE = (8, 9)
SIZE = 72
CASES = {}


@dataclass
class Case:
    """`objective` maps a flat CVXPY variable to an expression, or to one and its constraints."""

    start: torch.Tensor
    loss: Callable | None
    parts: dict
    objective: Callable
    unique: bool = True
    constraints: Callable = field(default=lambda x: [])

    def solve(self, fixed=None):
        """CVXPY's minimiser and least value, or its value at the point `fixed`."""
        if fixed is not None:
            return self._solve(fixed)
        solution, optimum = self._reference
        return solution.copy(), optimum

    @functools.cached_property
    def _reference(self):
        return self._solve(None)

    def _solve(self, fixed):
        x = cp.Variable(self.start.numel(), complex=self.start.is_complex())
        constraints = self.constraints(x) if fixed is None else [x == fixed]
        problem = cp.Problem(cp.Minimize(self.objective(x)), constraints)
        problem.solve(cp.CLARABEL)
        return x.value, problem.value


def case(function):
    CASES[function.__name__] = functools.cache(function)


def flat(x):
    return x.detach().numpy().ravel()


def matrix_of(function, shape):
    """The dense matrix of a linear NumPy function."""
    basis = np.eye(int(np.prod(shape)))
    return np.stack([function(row.reshape(shape)).ravel() for row in basis], axis=1)


def lengths(*components):
    return cp.norm(cp.vstack(components), 2, axis=0)


def total_length(x, matrices):
    return cp.sum(lengths(*[matrix @ x for matrix in matrices]))


def tv(x, shape=SHAPE, ndim=2, periodic=False, spacing=(1, 1, 1)):
    matrices = difference_matrices(shape, ndim, periodic)
    return lengths(*[matrix @ x / step for matrix, step in zip(matrices, spacing, strict=False)])


def denoising(penalty, data=None, constraints=lambda x: [], **parts):
    data = blocky(*SHAPE) if data is None else data
    return Case(
        data,
        lambda x: 0.5 * (x - data).abs().square().sum(),
        parts,
        lambda x: 0.5 * cp.sum_squares(x - flat(data)) + penalty(x),
        constraints=constraints,
    )


def regression(penalty, rows=30, columns=12, constraints=lambda x: [], **parts):
    random = np.random.RandomState(0)
    matrix = random.randn(rows, columns)
    targets = matrix @ (random.randn(columns) * (random.rand(columns) < 0.5)) + random.randn(rows)
    return Case(
        torch.zeros(columns, dtype=torch.float64),
        lambda x: (
            0.5 * (torch.tensor(matrix).to(x) @ x - torch.tensor(targets).to(x)).square().sum()
        ),
        parts,
        lambda x: 0.5 * cp.sum_squares(matrix @ x - targets) + penalty(x),
        constraints=constraints,
    )


@case
def isotropic_tv():
    return denoising(lambda x: 0.1 * cp.sum(tv(x)), operator=ta.Gradient(), regularizer=ta.L21(0.1))


@case
def anisotropic_tv():
    across, down = difference_matrices(SHAPE, 2)
    penalty = ta.TV(0.1, isotropic=False)
    return denoising(
        lambda x: 0.1 * (cp.norm1(across @ x) + cp.norm1(down @ x)), penalties=[penalty]
    )


@case
def colour_tv():
    def coupled(x):
        channels = [x[k * SIZE : (k + 1) * SIZE] for k in range(3)]
        matrices = difference_matrices(SHAPE, 2)
        return 0.2 * cp.sum(lengths(*[matrix @ part for matrix in matrices for part in channels]))

    return denoising(coupled, blocky(3, *SHAPE), penalties=[ta.TV(0.2, channel_dim=0)])


@case
def spaced_volume():
    shape, spacing = (4, 5, 3), (2.0, 1.0, 0.5)
    penalty = ta.TV(0.05, 3, spacing=spacing)
    return denoising(
        lambda x: 0.05 * cp.sum(tv(x, shape, 3, spacing=spacing)), blocky(*shape), operator=penalty
    )


@case
def periodic_tv():
    penalty = ta.TV(0.1, boundary="periodic")
    return denoising(lambda x: 0.1 * cp.sum(tv(x, periodic=True)), penalties=[penalty])


@case
def weight_by_pixel():
    weight = torch.linspace(0, 0.2, SIZE, dtype=torch.float64).reshape(SHAPE)
    return denoising(lambda x: flat(weight) @ tv(x), penalties=[ta.TV(weight)])


@case
def weight_by_image():
    weight, shape = torch.tensor([0.02, 0.3]).reshape(2, 1, 1), (2, *SHAPE)
    each = flat(weight.expand(shape))
    return denoising(lambda x: each @ tv(x, shape), blocky(*shape), penalties=[ta.TV(weight)])


@case
def inpainting():
    mask = torch.rand(SHAPE, generator=torch.Generator().manual_seed(0)) < 0.4
    data = mask * blocky(*SHAPE)
    return Case(
        data,
        lambda x: 0.5 * (mask * x - data).square().sum(),
        {"penalties": [ta.TV(0.02)]},
        lambda x: (
            0.5 * cp.sum_squares(cp.multiply(flat(mask), x) - flat(data)) + 0.02 * cp.sum(tv(x))
        ),
        unique=False,
    )


@case
def boxed_tv():
    return denoising(
        lambda x: 0.05 * cp.sum(tv(x)),
        constraints=lambda x: [x >= 0.1, x <= 0.5],
        penalties=[ta.TV(0.05)],
        constraint=ta.Box(0.1, 0.5),
    )


def _poisson(background):
    kernel = np.outer([1, 2, 1], [1, 2, 1]) / 16
    blur = matrix_of(lambda x: scipy.ndimage.convolve(x, kernel, mode="wrap"), SHAPE)
    truth = 60 * (flat(blocky(*SHAPE, noise=0)) > 0.4)
    counts = np.random.RandomState(0).poisson(blur @ truth + background) * 1.0
    convolution, observed = (
        ta.Convolution(torch.tensor(kernel)),
        torch.tensor(counts).reshape(SHAPE),
    )

    def loss(x):
        mean = convolution(x) + background
        return (mean - observed * mean.log()).sum()

    def objective(x):
        mean = blur @ x + background
        return cp.sum(mean) - counts @ cp.log(mean) + 0.05 * cp.sum(tv(x))

    parts = {"penalties": [ta.TV(0.05)], "constraint": ta.NonNegative()}
    return Case(observed - 3, loss, parts, objective, False, lambda x: [x >= 0])


@case
def poisson_deblurring():
    return _poisson(0.5)


@case
def log_intensity():
    counts = torch.poisson(3000 * blocky(*SHAPE).abs() + 100, torch.Generator().manual_seed(0))
    return Case(
        torch.zeros_like(counts),
        lambda x: (x.exp() - counts * x).sum() / 1000,
        {"penalties": [ta.TV(0.1)]},
        lambda x: (cp.sum(cp.exp(x)) - flat(counts) @ x) / 1000 + 0.1 * cp.sum(tv(x)),
    )


@case
def lasso():
    return regression(lambda x: 5 * cp.norm1(x), regularizer=ta.L1(5.0))


@case
def lasso_by_constraint():
    return regression(lambda x: 5 * cp.norm1(x), constraint=ta.L1(5.0))


@case
def least_squares():
    return regression(lambda x: 0)


@case
def nonnegative_least_squares():
    return regression(lambda x: 0, constraints=lambda x: [x >= 0], constraint=ta.NonNegative())


@case
def in_a_ball():
    constraint = ta.Shifted(ta.Ball(1.0), 0.5)
    return regression(
        lambda x: 0, constraints=lambda x: [cp.norm(x - 0.5) <= 1], constraint=constraint
    )


@case
def group_lasso():
    groups, weights = torch.tensor([0, 1, 2, 0, 1, 2, 3, 3, 3, 3, 4, 0]), torch.linspace(4, 20, 5)
    members = [np.flatnonzero(groups.numpy() == group) for group in range(5)]
    return regression(
        lambda x: sum(
            float(w) * cp.norm(x[indices]) for w, indices in zip(weights, members, strict=True)
        ),
        regularizer=ta.GroupL1(weights, groups),
    )


@case
def elastic_net():
    penalties = [ta.Penalty(None, ta.L1(3.0)), ta.Penalty(None, ta.SquaredL2(7.0))]
    return regression(lambda x: 3 * cp.norm1(x) + 3.5 * cp.sum_squares(x), penalties=penalties)


@case
def length_of_a_product():
    matrix = np.random.RandomState(1).randn(5, 12)
    return regression(lambda x: 4 * cp.norm(matrix @ x), operator=matrix, regularizer=ta.L2(4.0))


@case
def equality():
    matrix, target = np.random.RandomState(1).randn(4, 12), np.arange(4.0)
    return regression(
        lambda x: 0,
        constraints=lambda x: [matrix @ x == target],
        operator=matrix,
        regularizer=ta.Point(target),
    )


@case
def bounded_slopes():
    matrices = difference_matrices(SHAPE, 2)
    return denoising(
        lambda x: 0,
        constraints=lambda x: [cp.abs(matrix @ x) <= 0.1 for matrix in matrices],
        operator=ta.Gradient(),
        regularizer=ta.Box(-0.1, 0.1),
    )


@case
def huber_tv():
    return denoising(
        lambda x: 0.1 / (2 * 0.05) * cp.sum(cp.huber(tv(x), 0.05)),
        operator=ta.Gradient(),
        regularizer=ta.Huber(0.1, 0.05, dim=0),
    )


@case
def low_rank():
    return denoising(
        lambda x: 0.3 * cp.normNuc(cp.reshape(x, SHAPE, order="C")), regularizer=ta.Nuclear(0.3)
    )


@case
def norms_a_hundredfold_apart():
    penalties = [ta.Penalty(100 * ta.Gradient(), ta.L21(1e-3)), ta.Penalty(None, ta.L1(0.05))]
    return denoising(lambda x: 0.1 * cp.sum(tv(x)) + 0.05 * cp.norm1(x), penalties=penalties)


@case
def stacked_outputs():
    return denoising(
        lambda x: 0.1 * cp.sum(tv(x)) + 0.05 * cp.norm1(x),
        operator=ta.Stack(ta.Gradient(), None),
        regularizer=(ta.L21(0.1), ta.L1(0.05)),
    )


@case
def tgv():
    def penalty(x):
        down, across = difference_matrices(SHAPE, 2)
        u, v = cp.Variable(SIZE), cp.Variable(SIZE)
        inside = [np.abs(matrix).sum(1).A1 / 2 for matrix in (down, across)]
        first = lengths(
            down @ x - cp.multiply(inside[0], u), across @ x - cp.multiply(inside[1], v)
        )
        shear = (across @ u + down @ v) / 2
        return 0.05 * cp.sum(first) + 0.1 * cp.sum(lengths(down @ u, shear, shear, across @ v))

    ramp = torch.linspace(0, 2, SIZE, dtype=torch.float64).reshape(SHAPE)
    return denoising(penalty, blocky(*SHAPE) + ramp, penalties=[ta.TGV(0.05)])


@case
def tv_l1():
    data = blocky(*SHAPE)
    penalties = [ta.TV(0.6), ta.Penalty(None, ta.Shifted(ta.L1(1.0), data))]
    return Case(
        data,
        None,
        {"penalties": penalties},
        lambda x: 0.6 * cp.sum(tv(x)) + cp.norm1(x - flat(data)),
        unique=False,
    )


@case
def basis_pursuit():
    matrix = np.random.RandomState(2).randn(10, 20)
    target = matrix[:, :3] @ [1.0, -2.0, 0.5]
    return Case(
        torch.zeros(20, dtype=torch.float64),
        None,
        {"operator": matrix, "regularizer": ta.Point(target), "constraint": ta.L1(1.0)},
        cp.norm1,
        constraints=lambda x: [matrix @ x == target],
    )


@case
def tv_within_noise():
    data = blocky(*SHAPE)
    return Case(
        data,
        None,
        {"penalties": [ta.TV(1.0), ta.Penalty(None, ta.Shifted(ta.Ball(0.8), data))]},
        lambda x: cp.sum(tv(x)),
        constraints=lambda x: [cp.norm(x - flat(data)) <= 0.8],
    )


@case
def linear_loss():
    cost = 0.3 - blocky(*SHAPE)
    return Case(
        torch.zeros_like(cost),
        lambda x: (cost * x).sum(),
        {"penalties": [ta.TV(0.1)], "constraint": ta.Box(0.0, 1.0)},
        lambda x: flat(cost) @ x + 0.1 * cp.sum(tv(x)),
        unique=False,
        constraints=lambda x: [x >= 0, x <= 1],
    )


@case
def sparse_spectrum():
    fourier = matrix_of(lambda x: np.fft.fft2(x, norm="ortho"), SHAPE)
    return denoising(
        lambda x: 0.1 * cp.sum(lengths(fourier.real @ x, fourier.imag @ x)),
        operator=ta.FFT(),
        regularizer=ta.L1(0.1),
    )


@case
def complex_mri():
    shape = (8, 8)
    truth = blocky(*shape) * torch.exp(1j * blocky(*shape, seed=1))
    mask = torch.rand(shape, generator=torch.Generator().manual_seed(0)) < 0.6
    scan = ta.Mask(mask) @ ta.FFT()
    samples = scan(truth)
    sampling = matrix_of(lambda x: mask.numpy() * np.fft.fft2(x, norm="ortho"), shape)
    haar = matrix_of(
        lambda x: pywt.coeffs_to_array(pywt.wavedec2(x, "haar", "periodization", 2))[0], shape
    )

    def objective(x):
        parts = cp.real(x), cp.imag(x)
        variation = lengths(*[m @ part for m in difference_matrices(shape, 2) for part in parts])
        fit = 0.5 * cp.sum_squares(sampling @ x - flat(samples))
        return fit + 0.02 * cp.sum(variation) + 0.01 * cp.sum(lengths(*[haar @ p for p in parts]))

    penalties = [ta.TV(0.02), ta.Penalty(ta.Wavelet("haar", 2), ta.L1(0.01))]
    return Case(
        torch.zeros_like(truth),
        lambda x: 0.5 * (scan(x) - samples).abs().square().sum(),
        {"penalties": penalties},
        objective,
        unique=False,
    )


@case
def tv_in_time_and_in_a_mask():
    shape, mask = (4, 4, 5), np.random.RandomState(0).rand(4, 5) < 0.8
    (in_time,) = first_differences(shape, [0], periodic=[0])
    in_space = first_differences(shape, [1, 2], mask=mask)
    return denoising(
        lambda x: 0.1 * cp.norm1(in_time @ x) + 0.05 * total_length(x, in_space),
        blocky(*shape),
        penalties=[ta.TV(0.1, dim=0, boundary="periodic"), ta.TV(0.05, mask=mask)],
    )


@case
def hessian():
    entries = hessian_entries(SHAPE, [0, 1], [0.5, 1])
    return denoising(
        lambda x: 0.03 * total_length(x, entries),
        operator=ta.Hessian(0.03, spacing=(2, 1)),
    )


@case
def segmentation():
    shape = (3, 4, 5)
    return denoising(
        lambda x: 0.05 * cp.sum(tv(x, shape)),
        blocky(*shape, noise=0.5),
        constraints=lambda x: [x >= 0, x[:20] + x[20:40] + x[40:] == 1],
        operator=ta.TV(0.05),
        constraint=ta.Simplex(0),
    )


@case
def in_an_l1_ball():
    return regression(
        lambda x: 0, constraints=lambda x: [cp.norm1(x) <= 2], constraint=ta.L1Ball(2)
    )


@case
def tv_bounded_by_image():
    shape, bounds = (2, 4, 5), torch.tensor([1.0, 2.5]).view(2, 1, 1)
    return denoising(
        lambda x: 0,
        blocky(*shape),
        constraints=lambda x: [cp.sum(tv(x, shape)[:20]) <= 1, cp.sum(tv(x, shape)[20:]) <= 2.5],
        operator=ta.TV(bound=bounds),
    )


@case
def adaptive_lasso():
    weights = np.where(np.arange(12) % 3, np.linspace(0, 6, 12), np.inf)
    return regression(
        lambda x: np.nan_to_num(weights, posinf=0) @ cp.abs(x),
        constraints=lambda x: [x[::3] == 0],
        regularizer=ta.L1(weights),
    )


@case
def pinned_groups():
    return regression(
        lambda x: 4 * cp.norm(x[4:8]),
        constraints=lambda x: [x[:4] == 0],
        regularizer=ta.GroupL1([np.inf, 4, 0], np.arange(12) // 4),
    )


@case
def known_wavelet_support():
    shape, wavelet = (8, 8), ta.Wavelet("haar", 2)
    haar = matrix_of(
        lambda x: pywt.coeffs_to_array(pywt.wavedec2(x, "haar", "periodization", 2))[0], shape
    )
    rings = np.maximum(*np.indices(shape)).ravel()
    return denoising(
        lambda x: 0.1 * cp.norm1(haar[(rings >= 2) & (rings < 4)] @ x),
        blocky(*shape),
        constraints=lambda x: [haar[rings >= 4] @ x == 0],
        operator=wavelet,
        regularizer=ta.L1(wavelet.level_weights(shape, [0, 0.1, np.inf])),
    )


def _counting(as_a_penalty):
    """There is no background, most counts are zero, and so is the start."""
    random = np.random.RandomState(0)
    matrix = random.rand(30, 12) * (random.rand(30, 12) < 0.3)
    counts = random.poisson(matrix @ (3.0 * (np.arange(12) < 4)))
    misfit, seen = ta.Poisson(counts), counts > 0

    def objective(x):
        means = matrix @ x
        return cp.sum(cp.kl_div(counts[seen], means[seen])) + cp.sum(means[~seen]) + cp.sum(x) / 2

    penalties = [ta.Penalty(None, ta.L1(0.5)), *[ta.Penalty(matrix, misfit)] * as_a_penalty]
    return Case(
        torch.zeros(12, dtype=torch.float64),
        None if as_a_penalty else lambda x: misfit(torch.tensor(matrix).to(x) @ x),
        {"penalties": penalties, "constraint": ta.NonNegative()},
        objective,
        constraints=lambda x: [x >= 0],
    )


@case
def poisson_loss_from_zero():
    return _counting(as_a_penalty=False)


@case
def poisson_by_its_prox():
    return _counting(as_a_penalty=True)
