"""Operators under PyTorch's function transforms."""

import numpy as np
import pytest
import torch

import torch_apda as ta
from support import blocky, start_at

OPERATORS = {
    "gradient": ta.Gradient(channel_dim=-1),
    "convolution": ta.Convolution(np.arange(6.0).reshape(2, 3)),
    "wavelet": ta.Wavelet("db2", 2),
    "masked spectrum": ta.Mask(np.arange(40.0)) @ ta.FFT(),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_work_under_torch_func(name):
    operator, batch = OPERATORS[name], blocky(2, 3, 6, 40)

    def energy(x):
        return operator(x).abs().square().sum()

    x = start_at(batch[0])
    torch.testing.assert_close(
        torch.vmap(torch.func.grad(energy))(batch)[0], *torch.autograd.grad(energy(x), x)
    )
    torch.testing.assert_close(
        torch.func.jvp(operator, (batch[0],), (batch[1],))[1], operator(batch[1])
    )
