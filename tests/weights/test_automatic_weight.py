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
