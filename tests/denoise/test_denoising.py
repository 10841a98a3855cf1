"""One-call denoising."""

import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle

import torch_apda as ta
from support import blocky

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("shape", [(50,), (13, 14), (6, 7, 8)])
def test_it_agrees_with_scikit_image(shape):
    data = blocky(*shape).numpy()
    expected = denoise_tv_chambolle(data, 0.05, eps=0, max_num_iter=3000)
    np.testing.assert_allclose(ta.denoise(data, 0.05, tol=1e-6), expected, atol=1e-3)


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


MASKED = {
    "TV": lambda **options: ta.TV(0.1, **options),
    "TGV": lambda **options: ta.TGV(0.1, **options),
    "Hessian": lambda **options: ta.Hessian(0.1, **options),
    "Gradient": lambda **options: ta.Penalty(ta.Gradient(**options), ta.L1(0.1)),
    "multiple": lambda **options: ta.Penalty(2 * ta.Gradient(**options), ta.L1(0.05)),
}


@pytest.mark.parametrize("name", MASKED)
@pytest.mark.parametrize(
    ("shape", "dtype", "channel_dim"),
    [
        ((10, 12), torch.float32, None),
        ((2, 10, 12), torch.complex64, None),
        ((10, 12, 3), torch.float64, -1),
    ],
)
def test_missing_values_outside_the_mask_are_returned(name, shape, dtype, channel_dim):
    data, is_valid = torch.randn(shape, dtype=dtype), torch.ones(10, 12, dtype=torch.bool)
    is_valid[:, 9:] = False
    penalty, axis = MASKED[name](mask=is_valid, channel_dim=channel_dim), -2 if channel_dim else -1
    holed = data.clone()
    for column, value in zip(range(9, 12), [np.nan, np.inf, -np.inf], strict=True):
        holed.select(axis, column).fill_(value)
    inside, outside = ta.denoise(holed, penalty).split(9, axis)
    expected = ta.denoise(data, penalty).narrow(axis, 0, 9)
    torch.testing.assert_close(inside, expected, atol=0.01, rtol=0)
    torch.testing.assert_close(outside, holed.narrow(axis, 9, 3), equal_nan=True)
    holed.view(-1)[0] = np.nan
    with pytest.raises(ValueError, match="NaN or infinity inside the penalty's mask"):
        ta.denoise(holed, penalty)
