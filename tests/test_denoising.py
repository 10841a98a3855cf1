"""One-call denoising, and weights that pick themselves."""

import numpy as np
import pytest
import scipy.ndimage
import torch
from skimage.restoration import denoise_tv_chambolle

import torch_apda as ta
from catalogue import CASES, flat
from common import gaussian_blur, photograph, psnr
from support import assert_identical, blocky, snapshot, start_at

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "name",
    ["isotropic_tv", "anisotropic_tv", "colour_tv", "spaced_volume", "weight_by_image", "tgv"],
)
def test_it_is_within_its_tolerance_of_clarabel(name):
    case = CASES[name]()
    parts, (solution, optimum) = case.parts, case.solve()
    penalty = 0.1 if "regularizer" in parts else parts.get("operator") or parts["penalties"][0]
    for tol in (1e-2, 1e-4):
        x = ta.denoise(case.start, penalty, tol=tol)
        assert case.solve(flat(x))[1] <= optimum * (1 + tol)
        assert np.linalg.norm(flat(x) - solution) <= (2 * tol) ** 0.5 * (x - case.start).norm()


@pytest.mark.parametrize("shape", [(50,), (13, 14), (6, 7, 8)])
def test_it_agrees_with_scikit_image(shape):
    data = blocky(*shape).numpy()
    expected = denoise_tv_chambolle(data, 0.05, eps=0, max_num_iter=3000)
    np.testing.assert_allclose(ta.denoise(data, 0.05, tol=1e-6), expected, atol=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_exact_lines_and_levelled_regions_agree_with_plain_sweeps(seed):
    torch.manual_seed(seed)
    ndim, boundary = 1 + seed % 2, ["neumann", "periodic"][seed >= 6]
    data, weight = blocky(2, 9, 12, seed=seed), torch.rand(9, 12, dtype=torch.float64)
    options = {"isotropic": False, "boundary": boundary, "spacing": 0.5 + seed / 4}
    penalty, answers = ta.TV(weight / 3, ndim, **options), []
    curvature = torch.logspace(0, seed // 2, 12)
    for fused in (True, False):
        x = start_at(data)
        optimizer = ta.AcceleratedAPDA([x], penalty, fused=fused)
        ta.solve(optimizer, lambda x=x: (curvature * (x - data).square()).sum(), tol=1e-5)
        answers.append(x.detach())
    torch.testing.assert_close(*answers, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("convert", "dtype"),
    [
        (lambda x: x.numpy().astype(np.uint8), np.float32),
        (lambda x: x.numpy().astype(">u2")[::-1], np.float32),
        (lambda x: x.numpy().astype(np.float16), np.float16),
        (lambda x: x.tolist(), np.float64),
        (lambda x: x.to(torch.uint8), torch.float32),
        (lambda x: x.to(torch.bfloat16).requires_grad_(), torch.bfloat16),
        (lambda x: x.T.to(torch.complex64), torch.complex64),
    ],
)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_arrays_give_arrays_and_tensors_tensors(convert, dtype, mode):
    with mode():
        data = convert((100 * blocky(16, 16) + 50).round())
        exact = torch.tensor(np.array(data.tolist() if hasattr(data, "tolist") else data) + 0j)
        for weight in (8, "auto"):
            x = ta.denoise(data, weight)
            assert (x.dtype, torch.is_tensor(x)) == (dtype, torch.is_tensor(data))
            expected = ta.denoise(exact if dtype is torch.complex64 else exact.real, weight)
            np.testing.assert_allclose(x.tolist(), expected, atol=0.6)


def test_every_layout_of_colour_and_batch():
    data = blocky(2, 3, 9, 10)
    coupled, separate = ta.denoise(data[0], 0.1, channel_dim=0), ta.denoise(data[1, 2], 0.1)
    for found, expected in [
        (ta.denoise(data, 0.1, channel_dim=1)[0], coupled),
        (ta.denoise(data[0].permute(1, 2, 0), 0.1, channel_dim=-1).permute(2, 0, 1), coupled),
        (ta.denoise(data.movedim(1, -1), 0.1, channel_dim=3, ndim=2)[0].movedim(-1, 0), coupled),
        (ta.denoise(data, 0.1)[1, 2], separate),
    ]:
        torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("hazard", ["offset", "hot pixel"])
def test_single_precision_does_not_spoil_the_certificate(hazard):
    data = blocky(16, 16, dtype=torch.float32) + 1e3 * (hazard == "offset")
    data[3, 3] += 1e5 * (hazard == "hot pixel")
    error = ta.denoise(data, 0.1) - ta.denoise(data.double(), 0.1, tol=1e-7)
    assert error.flatten()[60:].abs().max() < 3e-3


@pytest.mark.parametrize("shape", [(1,), (2,), (1, 1), (3, 2), (1, 40), (2, 2, 2), (9, 9)])
def test_tiny_and_noiseless_data_pass_through_the_automatic_weight(shape):
    assert torch.equal(ta.denoise(torch.ones(shape)), torch.ones(shape))
    assert ta.denoise(torch.rand(shape)).isfinite().all()


def test_a_drawing_with_no_noise_is_left_alone():
    drawing = torch.eye(4).kron(torch.ones(20, 20))
    torch.testing.assert_close(ta.denoise(drawing), drawing, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: ta.denoise([1.0, np.nan]), ValueError, "NaN"),
        (lambda: ta.denoise([]), ValueError, "nothing to denoise"),
        (lambda: ta.denoise([1.0], "best"), ValueError, "'auto'"),
        (lambda: ta.denoise([1.0], -1), ValueError, "non-negative"),
        (lambda: ta.denoise([1.0], 1, channel_dim=0), ValueError, "leave one"),
        (lambda: ta.denoise([[1.0]], ta.TV(1), channel_dim=0), ValueError, "own axes"),
        (lambda: ta.denoise(np.ones((9, 9, 3)), 1), UserWarning, "channel_dim"),
        (lambda: ta.denoise(np.arange(99), 0.1), UserWarning, "own units"),
        (lambda: ta.denoise(blocky(9, 9), 1, max_sweeps=3), ta.ConvergenceWarning, "gap"),
    ],
)
def test_mistakes_are_named(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


@pytest.mark.parametrize("name", ["camera", "coins", "clock"])
@pytest.mark.parametrize(("level", "blur"), [(0.03, 0), (0.15, 0), (0.06, 0.7), (0.08, 1.1)])
def test_the_automatic_weight_gets_most_of_the_best_gain(name, level, blur):
    truth = photograph(name, 128)
    noise = scipy.ndimage.gaussian_filter(np.random.RandomState(1).randn(128, 128), blur)
    noisy = truth + level * torch.tensor(noise / noise.std()).float()
    weights = ["auto", *(level * np.geomspace(0.3, 5, 9))]
    auto, *others = (
        psnr(ta.denoise(noisy, w, tol=1e-2), truth) - psnr(noisy, truth) for w in weights
    )
    assert auto > 0.8 * max(others)


def deblurring(weight):
    truth, blur = photograph("camera", 32), gaussian_blur(1.0)
    observed, is_used = blur(truth) + 0.03 * torch.randn(32, 32), torch.rand(32, 32) < 0.85
    x, penalty = start_at(observed), ta.TV(weight)
    problem = ta.AcceleratedAPDA([x], penalty), lambda: (blur(x) - observed)[is_used].square().sum()
    return (
        (*problem, penalty),
        lambda rows: (blur(x) - observed)[rows],
        is_used,
        lambda: psnr(x, truth),
    )


@pytest.mark.parametrize("start", [3e-4, 3.0])
@pytest.mark.parametrize("by", ["noise", "held out"])
def test_find_weight_comes_near_the_best(start, by):
    problem, residual, is_used, score = deblurring(start)
    if by == "noise":
        weight = ta.find_weight(*problem, lambda: residual(is_used), noise=0.03)
        assert residual(is_used).square().mean().sqrt().item() == pytest.approx(0.03, rel=0.02)
    else:
        weight = ta.find_weight(*problem, lambda: residual(~is_used))
    found, scores = score(), []
    assert weight == problem[2].weight
    for problem[2].weight in np.geomspace(0.002, 0.05, 6):
        ta.solve(*problem[:2], tol=1e-3)
        scores.append(score())
    assert found > max(scores) - 1


def test_a_search_that_fails_changes_nothing():
    problem, residual, is_used, _ = deblurring(0.01)
    before = snapshot(problem[0])
    with pytest.raises(ValueError, match="No weight gives"):
        ta.find_weight(*problem, lambda: residual(is_used), noise=5.0, max_steps=20)
    with pytest.raises(ValueError, match="leaves out"):
        ta.find_weight(*problem, lambda: residual(is_used), max_steps=20)
    with pytest.raises(ValueError, match="not the optimizer's"):
        ta.find_weight(*problem[:2], ta.TV(0.01), lambda: residual(is_used))
    assert_identical(snapshot(problem[0]), before)
    assert problem[2].weight == 0.01
