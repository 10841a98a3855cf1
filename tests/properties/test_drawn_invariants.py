"""What must hold at sizes that CVXPY cannot reach, and on both sides of each size threshold."""

import math
import random

import numpy as np
import pytest
import skimage.data
import torch

import torch_apda as ta
from drawn import Axes, Drawn, Units, draw_axes, draw_units, draw_weight, seeds
from support import ADAPTIVE, assert_identical, blocky, closure_of, run, snapshot

pytestmark = pytest.mark.filterwarnings("ignore")

# A kernel's vectors hold 8 or 16 entries, a metric's tiles 8, and a direct convolution needs 32.
SIDES = (7, 8, 9, 15, 16, 17, 31, 32, 33)


def medium(seed, **fixed):
    rng = random.Random(seed)
    letters = rng.choice(["ns", "ss", "ss", "nss", "css", "ssc", "ncss", "nssc", "sss"])
    return Drawn.of(seed, draw_axes(rng, SIDES[: 6 if letters == "sss" else 9], letters), **fixed)


def distance(first, second, scale):
    return float((first - second).double().norm() / scale.double().norm())


@pytest.mark.parametrize("seed", seeds(6, 30))
def test_a_batch_is_denoised_as_its_images_are(seed):
    """The images differ in brightness, and each has a weight to match."""
    rng = random.Random(seed)
    axes = draw_axes(rng, SIDES, rng.choice(["ns", "nss", "ncss", "nssc"]))
    problem = Drawn.of(seed, axes, reduction="sum", channels_from_the_end=True)
    gains = torch.tensor([10 ** rng.uniform(-3, 3) for _ in range(axes.shape[0])])
    gains = gains.double().view(-1, *[1] * (len(axes.shape) - 1))
    data, weights = (problem.data * gains).to(problem.dtype), gains * rng.choice([0.05, 0.3])
    problem.weight = weights
    together = ta.denoise(data, problem.make_penalty())
    for image, found, weight in zip(data, together, weights.flatten().tolist(), strict=True):
        problem.weight = weight
        alone = ta.denoise(image, problem.make_penalty())
        assert distance(found, alone, alone - image) < 2 * math.sqrt(2e-4), problem


@pytest.mark.parametrize("seed", seeds(10, 40))
def test_a_weight_means_what_its_broadcast_copy_means(seed):
    rng = random.Random(seed)
    problem = Drawn.of(seed, loss="fit", dtype=torch.float64)
    while not isinstance(problem.weight, torch.Tensor):
        problem.weight = draw_weight(rng, problem.axes, 0.05)
    x, optimizer, loss = problem.build()
    shape = [1 if k == "c" else size for k, size in zip(*problem.axes, strict=True)]
    problem.weight = problem.weight.expand(shape).clone()
    twin, other, twin_loss = problem.build()
    run(optimizer, loss, 10)
    run(other, twin_loss, 10)
    torch.testing.assert_close(x, twin, msg=str(problem))


@pytest.mark.parametrize("seed", seeds(3, 20))
def test_other_units_give_the_same_image(seed):
    problem = medium(seed, loss="blur", kind=ta.AcceleratedAPDA)
    found, units = [], draw_units(random.Random(seed), problem.dtype)
    for each in (Units(), units):
        x, optimizer, loss = problem.build(each)
        ta.solve(optimizer, loss, max_steps=400)
        found.append(each.back(x.detach().double()))
    assert distance(*found, found[0]) < 0.01, (problem, units)


@pytest.mark.parametrize("seed", seeds(8, 40))
def test_a_saved_run_resumes_bit_for_bit(seed):
    rng = random.Random(seed)
    problem = medium(seed, loss=rng.choice(["fit", "blur", "entropy", "absolute"]))
    units = Units()
    if problem.loss != "entropy" and rng.random() < 0.5:
        units = draw_units(rng, problem.dtype)
    has_closure = problem.loss == "entropy" or rng.random() < 0.5

    def advance(optimizer, loss, steps):
        for _ in range(steps):
            if has_closure:
                optimizer.step(closure_of(optimizer, loss))
            else:
                run(optimizer, loss, 1)

    x, optimizer, loss = problem.build(units)
    advance(optimizer, loss, rng.choice([1, 2, 4, 5, 6, 8, 13, 40]))
    twin, resumed, twin_loss = problem.build(units)
    twin.data.copy_(x.data)
    resumed.load_state_dict(optimizer.state_dict())
    advance(optimizer, loss, 12)
    advance(resumed, twin_loss, 12)
    assert_identical(snapshot(optimizer), snapshot(resumed))


def assert_fused_equals_plain(problem):
    """The kernels solve a signal's prox exactly, so there only the answers compare."""
    is_exact = problem.kind is ta.AcceleratedAPDA and len(problem.spacing) == 1
    found = []
    for fused in (None, False):
        x, optimizer, loss = problem.build(fused=fused)
        run(optimizer, loss, 80 if is_exact else 8)
        optimizer.eval()
        found.append(x)
    torch.testing.assert_close(*found, rtol=1e-6, atol=2e-3 if is_exact else 1e-7)


@pytest.mark.parametrize("seed", seeds(8, 40))
def test_the_fused_path_equals_the_plain_one(seed):
    loss = random.Random(seed).choice(["fit", "blur"])
    assert_fused_equals_plain(medium(seed, loss=loss, dtype=torch.float64))


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize(
    "axes",
    [
        *(Axes("ssc", (3, 4, size)) for size in (512, 513)),  # the widest group of a kernel
        *(Axes("css", (size, 3, 4)) for size in (512, 513)),
        *(Axes("s", (size,)) for size in (4096, 4097, 2**16, 2**16 + 1)),  # a sketch's chunks
    ],
    ids=lambda axes: "x".join(map(str, axes.shape)),
)
def test_the_paths_agree_on_both_sides_of_a_threshold(axes, kind):
    problem = Drawn.of(1, axes, loss="fit", penalty="tv", dtype=torch.float64, kind=kind)
    assert_fused_equals_plain(problem)


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize(
    "sizes",
    [
        [2**13, 2**13 + 1, 2**13, 5],
        pytest.param([2] * 449, marks=pytest.mark.slow),
        pytest.param([2**22, 2**22 + 1, 3], marks=pytest.mark.slow),
    ],
    ids=["cpp-member", "members", "member"],
)
def test_tensors_reach_the_soft_threshold_whether_packed_or_not(sizes, kind):
    targets = [blocky(size, seed=k, dtype=torch.float32) for k, size in enumerate(sizes)]
    params = [torch.nn.Parameter(torch.zeros_like(target)) for target in targets]
    pairs = list(zip(params, targets, strict=True))
    optimizer = kind(params, None, ta.L1(0.1), fused=None if max(sizes) < 2**22 else False)
    ta.solve(optimizer, lambda: sum((x - b).square().sum() for x, b in pairs) / 2, tol=1e-3)
    for x, target in pairs:
        assert (x - torch.nn.functional.softshrink(target, 0.1)).abs().max() < 2e-3


@pytest.mark.parametrize("seed", seeds(2, 10))
def test_the_first_call_improves_a_photograph_of_any_size(seed):
    rng = random.Random(seed)
    is_colour, side = seed % 3 == 2, (512, 31, 33, 128, 130, 256, 260, 330, 512, 730)[seed % 10]
    photograph = skimage.data.astronaut() if is_colour else skimage.data.camera()
    truth = np.tile(photograph, (2, 2, 1)[: photograph.ndim])[100 : 100 + side, 150 : 150 + side]
    truth, noise = truth / 4, np.random.default_rng(seed)
    noisy = noise.poisson(truth) if seed % 2 == 0 else noise.normal(truth, 4.0)
    noisy = noisy.astype(rng.choice([np.float32, np.float64]))
    found = ta.denoise(noisy, channel_dim=-1 if is_colour else None)
    assert np.linalg.norm(found - truth) < 0.9 * np.linalg.norm(noisy - truth)


def gaussian_blur(width, side):
    squares = torch.fft.fftfreq(side)[:, None] ** 2 + torch.fft.rfftfreq(side) ** 2
    transfer = torch.exp(-2 * (math.pi * width) ** 2 * squares)
    return lambda x: torch.fft.irfft2(torch.fft.rfft2(x) * transfer, (side, side))


@pytest.mark.parametrize("seed", seeds(2, 16))
def test_solve_stops_soon_after_single_precision_has_its_answer(seed):
    rng = random.Random(seed)
    side, width = rng.choice([32, 64, 96]), rng.choice([1.0, 2.0, 3.0])
    weight, blur = rng.choice([1e-4, 3e-4, 1e-3, 5e-3]), gaussian_blur(width, side)
    truth = torch.tensor(skimage.data.camera()[:: 512 // side, :: 512 // side][:side, :side] / 255)
    seen = blur(truth.float()) + 0.01 * torch.randn(side, side)

    def solved(data):
        x = torch.nn.Parameter(data.clone())
        optimizer = ta.AcceleratedAPDA([x], ta.TV(weight))
        result = ta.solve(optimizer, lambda: (blur(x) - data).square().sum() / 2, max_steps=600)
        return x.detach(), result

    (x, result), (exact, in_double) = solved(seen), solved(seen.double())
    assert result.reason in ("converged", "precision"), (side, width, weight)
    assert result.steps <= 3 * in_double.steps, (side, width, weight)
    assert distance(x, exact, exact) < 3e-3, (side, width, weight)
