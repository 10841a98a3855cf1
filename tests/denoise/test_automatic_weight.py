"""The weight that denoise picks when it is given none."""

import contextlib
import warnings

import numpy as np
import pytest
import scipy.ndimage
import torch
from PIL import Image, ImageDraw, ImageFont

import torch_apda as ta
from common import phantom, photograph, psnr

pytestmark = pytest.mark.filterwarnings("error")


@contextlib.contextmanager
def doubt_ignored():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cannot be told")
        yield


@pytest.mark.parametrize("shape", [(1,), (2,), (1, 1), (3, 2), (1, 40), (2, 2, 2), (9, 9)])
def test_tiny_and_noiseless_data_pass_through_the_automatic_weight(shape):
    assert torch.equal(ta.denoise(torch.ones(shape)), torch.ones(shape))
    with doubt_ignored():
        assert ta.denoise(torch.rand(shape)).isfinite().all()


def test_a_drawing_with_no_noise_is_left_alone():
    drawing = torch.eye(4).kron(torch.ones(20, 20))
    torch.testing.assert_close(ta.denoise(drawing), drawing, atol=1e-3, rtol=0)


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


def gain(result, noisy, truth):
    return psnr(result, truth) - psnr(noisy, truth)


def best_gain(noisy, truth, **axes):
    weights = float((noisy - truth).std()) * np.geomspace(0.3, 5, 7)
    return max(gain(ta.denoise(noisy, w, tol=1e-2, **axes), noisy, truth) for w in weights)


@pytest.mark.parametrize("kind", ["photons", "speckle"])
def test_noise_that_grows_with_brightness_gets_a_weight_by_pixel(kind):
    truth, random = 30 * photograph("camera", 160), np.random.default_rng(0)
    drawn = random.poisson(truth) if kind == "photons" else random.gamma(8, truth / 8)
    noisy = torch.tensor(drawn).float()
    assert gain(ta.denoise(noisy), noisy, truth) > 0.95 * best_gain(noisy, truth)


MARGINS = {
    "colour bar": lambda: torch.linspace(0.1, 0.9, 96).expand(20, 96),
    "dark margin": lambda: 0.06 + 0.002 * torch.randn(40, 96),
    "zeros": lambda: torch.zeros(1500, 96),
    "no data": lambda: torch.full((30, 96), -9999.0),
    "the least float": lambda: torch.full((30, 96), torch.finfo().min),
}


@pytest.mark.parametrize("name", MARGINS)
def test_a_region_with_no_noise_hardly_changes_the_weight(name):
    noisy, margin = photograph("camera", 96) + 0.06 * torch.randn(96, 96), MARGINS[name]()
    framed = torch.cat([noisy, margin])
    assert ta.denoising_weight(framed) == pytest.approx(ta.denoising_weight(noisy), rel=0.2)
    result = ta.denoise(framed)
    assert (result[:94] - ta.denoise(noisy)[:94]).square().mean().sqrt() < 0.01
    assert margin.min() > -1 or torch.equal(result[96:], margin)


@pytest.mark.parametrize("count", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_each_image_of_a_batch_gets_its_own_weight(count):
    truth = photograph("camera", 64)[..., None].expand(64, 64, 3)
    levels = torch.logspace(-1.7, -0.7, count).view(-1, 1, 1, 1)
    noisy = truth + levels * torch.randn(count, 64, 64, 3)
    together = ta.denoise(noisy, channel_dim=-1, ndim=2)
    for k in (0, -1):
        alone = gain(ta.denoise(noisy[k], channel_dim=-1), noisy[k], truth)
        assert gain(together[k], noisy[k], truth) > 0.95 * alone
    assert isinstance(ta.denoising_weight(noisy, channel_dim=-1, ndim=2), float)


def test_noise_that_looks_like_texture_is_left_with_a_warning():
    noise = scipy.ndimage.gaussian_filter(np.random.RandomState(1).randn(128, 128), 0.8)
    noisy = photograph("grass", 256)[:128, :128] + 0.05 * torch.tensor(noise / noise.std()).float()
    with pytest.warns(UserWarning, match="cannot be told"):
        assert torch.equal(ta.denoise(noisy), noisy)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_result_scales_with_the_units(unit):
    noisy = photograph("camera", 48) + 0.06 * torch.randn(48, 48)
    for weight in ("auto", 0.05):
        scaled = ta.denoise(noisy * unit, weight if weight == "auto" else weight * unit)
        torch.testing.assert_close(scaled / unit, ta.denoise(noisy, weight), atol=2e-3, rtol=0)


def test_pure_noise_gets_a_weight_that_can_be_solved_for():
    noise = torch.randn(3, 32, 32)
    assert 1 < ta.denoising_weight(noise, ndim=2) < 10
    assert ta.denoise(noise, ndim=2).std() < 0.15


def error_ratio(noisy, truth, **axes):
    with doubt_ignored():
        result = ta.denoise(noisy, tol=1e-2, **axes)
    return np.linalg.norm(result - truth) / np.linalg.norm(noisy - truth)


def with_noise(truth, level):
    return np.random.default_rng(0).normal(truth, level)


@pytest.mark.parametrize(
    ("blur", "contrast"), [((0, 0.45), 1), ((0.5, 0.35), 1), ((0.4, 0.4), 10), ((0.55, 0), 0.2)]
)
def test_slightly_correlated_noise_gets_most_of_the_best_gain(blur, contrast):
    rows, columns = np.mgrid[:160, :160]
    truth = torch.tensor(contrast * (np.hypot(rows - 70, columns - 90) < 45)).float()
    noise = scipy.ndimage.gaussian_filter(np.random.RandomState(1).randn(160, 160), blur)
    noisy = truth + 0.15 * torch.tensor(noise / noise.std()).float()
    assert gain(ta.denoise(noisy, tol=1e-2), noisy, truth) > 0.85 * best_gain(noisy, truth)


def small_print(side, mode="L"):
    page = Image.new("L", (side, side), 255)
    pen = ImageDraw.Draw(page)
    pen.fontmode = mode
    for row in range(0, side, 11):
        pen.text((-row, row), "Sphinx of black quartz, judge my vow. " * 3, 0, FONT)
    return np.array(page) / 255


def points(side, share):
    random = np.random.default_rng(1)
    return (random.random((side, side)) < share) * random.uniform(0.2, 1, (side, side))


FONT, (ROWS, COLUMNS) = ImageFont.load_default(9), np.mgrid[:96, :96]
DETAILED = {
    "print": lambda: small_print(96),
    "print in two tones": lambda: small_print(96, "1"),
    "spokes": lambda: np.sign(np.sin(36 * np.arctan2(ROWS - 47.7, COLUMNS - 47.7))),
    "phantom": lambda: phantom(48).numpy(),
    "points": lambda: points(96, 0.06),
    "weave": lambda: np.sin(0.9 * COLUMNS + np.sin(ROWS / 8)) * np.cos(0.9 * ROWS + COLUMNS / 5),
    "slope": lambda: np.hypot(ROWS - 20, COLUMNS - 30)[:64, :64] / 50,
    "wave": lambda: np.sin(np.arange(1000) / 2),
    "grass": lambda: photograph("grass", 96).numpy(),
    "portrait": lambda: photograph("astronaut", 96).numpy(),
    "rocket": lambda: photograph("rocket", 256).numpy(),
}


@pytest.mark.parametrize("name", DETAILED)
def test_detail_is_not_taken_for_noise(name):
    truth = DETAILED[name]().astype(float)
    assert error_ratio(with_noise(truth, 0.002), truth) < 1.15


@pytest.mark.parametrize("mode", ["L", "1"])
def test_clean_print_is_left_alone(mode):
    page = (255 * small_print(96, mode)).round().astype(np.uint8)
    with doubt_ignored():
        assert abs(ta.denoise(page) - page).max() < 1


def test_a_noisy_inset_does_not_cost_a_clean_page_its_print():
    truth = small_print(160)
    truth[np.arange(160) % 33 > 10], truth[:48, :48] = 1, 0.5
    noisy = truth.copy()
    noisy[:48, :48] = with_noise(truth[:48, :48], 0.02)
    assert error_ratio(noisy, truth) < 1


def test_noise_is_found_between_edges_that_leave_no_patch_flat():
    truth = np.kron(np.random.default_rng(2).random((14, 14)), np.ones((6, 6)))
    assert error_ratio(with_noise(truth, 0.01), truth) < 0.9


def test_points_do_not_pass_for_noise_that_grows_with_brightness():
    truth = points(192, 0.01)
    assert ta.denoising_weight(with_noise(truth, 0.01)) == pytest.approx(0.01, rel=0.5)
    assert error_ratio(with_noise(truth, 0.01), truth) < 0.5


@pytest.mark.parametrize("counts", [0.5, 3])
def test_a_few_counts_a_pixel_are_noise_in_spite_of_their_ties(counts):
    truth = counts * (0.5 + photograph("clock", 96).numpy())
    assert error_ratio(np.random.default_rng(0).poisson(truth), truth) < 0.2


@pytest.mark.parametrize("shape", [(4000,), (192, 192), (48, 48, 48)])
def test_a_small_bright_object_on_a_dark_ground_loses_its_photon_noise(shape):
    radii = np.linalg.norm(np.indices(shape).T / shape[0] - 0.5, axis=-1)
    truth = 5 + 500 * np.exp(-((radii / (0.06, 0.2, 0.33)[len(shape) - 1]) ** 4))
    assert error_ratio(np.random.default_rng(0).poisson(truth), truth) < 0.65


# A sample of tiles replaces the whole from 314² pixels for the risk, and from 887² for the noise.
@pytest.mark.parametrize(
    ("side", "copies", "axes"),
    [
        (320, (), {}),
        pytest.param(312, (), {}, marks=pytest.mark.slow),
        pytest.param(512, (), {}, marks=pytest.mark.slow),
        pytest.param(880, (), {}, marks=pytest.mark.slow),
        pytest.param(900, (), {}, marks=pytest.mark.slow),
        pytest.param(320, (3,), {"channel_dim": 0}, marks=pytest.mark.slow),
        pytest.param(320, (2,), {"ndim": 2}, marks=pytest.mark.slow),
        pytest.param(96, (17,), {"ndim": 2}, marks=pytest.mark.slow),
        pytest.param(96, (16,), {}, marks=pytest.mark.slow),
    ],
)
def test_photon_noise_is_removed_at_any_size(side, copies, axes):
    truth = np.tile(60 * photograph("camera", side).numpy(), (*copies, 1, 1))
    assert error_ratio(np.random.default_rng(0).poisson(truth), truth, **axes) < 0.6
