"""`Nuclear` over frames and blocks, against NumPy's SVD of each block."""

import itertools

import numpy as np
import pytest
import torch

import torch_apda as ta


def by_blocks(x, axis, sizes, threshold):
    """The norm and the prox, one block at a time."""
    frames = np.moveaxis(x.numpy(), axis, 0).astype(complex)
    total, shrunk = 0.0, np.zeros_like(frames)
    starts = [range(0, length, size) for length, size in zip(frames.shape[1:], sizes, strict=True)]
    for corner in itertools.product(*starts):
        place = (slice(None), *(slice(k, k + size) for k, size in zip(corner, sizes, strict=True)))
        block = frames[place]
        left, values, right = np.linalg.svd(block.reshape(len(block), -1), full_matrices=False)
        total += values.sum()
        shrunk[place] = (left * (values - threshold).clip(0) @ right).reshape(block.shape)
    return total, np.moveaxis(shrunk, 0, axis)


@pytest.mark.parametrize(
    ("axis", "block", "sizes", "dtype"),
    [
        (0, None, (7, 9), torch.float32),
        (0, 4, (4, 4), torch.complex64),
        (-1, 2, (2, 2), torch.float32),
        (1, (1, 20), (1, 20), torch.float64),
        (2, (3, 5), (3, 5), torch.complex128),
    ],
)
def test_the_value_and_the_prox_are_those_of_each_block(axis, block, sizes, dtype):
    x, norm = torch.randn(5, 7, 9, dtype=dtype), ta.Nuclear(0.5, dim=axis, block=block)
    total, shrunk = by_blocks(x, axis, sizes, 1.5)
    assert float(norm(x)) == pytest.approx(0.5 * total, rel=1e-5)
    np.testing.assert_allclose(norm.prox(x, 3.0), shrunk, atol=1e-5)
    np.testing.assert_allclose(3 * norm.prox_conjugate(x / 3, 1 / 3), x.numpy() - shrunk, atol=1e-5)


def test_small_singular_values_survive_in_single_precision():
    left, right = (torch.linalg.qr(torch.randn(size, 6).double())[0] for size in (6, 300))
    values = torch.logspace(0, -5, 6).double()
    found = ta.Nuclear(3e-5).prox((left * values @ right.T).float(), 1.0)
    expected = (values - 3e-5).relu()
    torch.testing.assert_close(torch.linalg.svdvals(found.double()), expected, atol=2e-7, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ta.Nuclear(1.0, block=4), "block needs dim"),
        (lambda: ta.Nuclear(1.0, 0, block=0), "Nuclear's block must"),
        (lambda: ta.Nuclear(1.0, 0, block=(2, 2, 2)).check(torch.ones(3, 4, 4)), "2 axes left"),
        (lambda: ta.Nuclear(1.0, (0, 1)).check(torch.ones(3, 4)), "0 axes left"),
        (lambda: ta.Nuclear(torch.ones(3, 1, 1), 0).check(torch.ones(3, 4, 4)), "one weight"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_nan_is_named_as_the_cause(dtype):
    with pytest.raises(RuntimeError, match="non-finite"):
        ta.Nuclear(1.0)(torch.full((4, 5), torch.nan, dtype=dtype))
