"""The weight that denoise picks when it is given none."""

import numpy as np
import pytest
import scipy.ndimage
import torch

import torch_apda as ta
from common import photograph, psnr

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("shape", [(1,), (2,), (1, 1), (3, 2), (1, 40), (2, 2, 2), (9, 9)])
def test_tiny_and_noiseless_data_pass_through_the_automatic_weight(shape):
    assert torch.equal(ta.denoise(torch.ones(shape)), torch.ones(shape))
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
