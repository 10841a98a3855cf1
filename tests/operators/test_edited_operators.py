"""Operators edited behind the optimizer's back."""

import numpy as np
import pytest
import torch
from torch import nn

import torch_apda as ta
from support import ADAPTIVE, run, start_at
from torch_apda.optim.base import monitor_of

each_adaptive = pytest.mark.parametrize("kind", ADAPTIVE)


def step_with_fused_sgd(layer):
    layer.weight.grad = -7 * layer.weight.detach()
    torch.optim.SGD([layer.weight], 1.0, fused=True).step()


@each_adaptive
@pytest.mark.parametrize(
    "edit",
    [
        lambda layer: layer.weight.data.mul_(8),
        lambda layer: layer.weight.detach().numpy().__imul__(8),
        lambda layer: layer.load_state_dict({"weight": 8 * layer.weight.detach()}, assign=True),
        step_with_fused_sgd,
    ],
)
@pytest.mark.parametrize("wrap", [lambda layer: layer, lambda layer: lambda x: layer(x)])
def test_the_norm_bound_follows_any_edit(kind, edit, wrap):
    layer, x = nn.Linear(6, 4, bias=False), start_at(torch.randn(6))
    optimizer = kind([x], wrap(layer), ta.L1(0.01))
    run(optimizer, lambda: (x - 1).square().sum(), 4)
    edit(layer)
    run(optimizer, lambda: (x - 1).square().sum(), 1)
    exact = torch.linalg.matrix_norm(layer.weight, 2).item()
    assert exact <= monitor_of(optimizer).problem().norm <= 1.2 * exact


def test_an_operator_that_drifts_is_followed_cheaply():
    layer, x, calls = nn.Linear(6, 4, bias=False), start_at(torch.randn(6)), []
    layer.register_forward_hook(lambda *_: calls.append(1))
    optimizer = ta.APDA([x], layer, ta.L1(0.01))
    for step in range(60):
        layer.weight.data.mul_(1.02).add_(0.002 * torch.randn(4, 6))
        run(optimizer, lambda: (x - 1).square().sum(), 1)
        assert monitor_of(optimizer).problem().norm >= torch.linalg.matrix_norm(layer.weight, 2)
        if step == 9:
            calls.clear()
    assert len(calls) <= 5 * 50


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("width", [9, 40])
def test_a_kernel_edited_through_data_takes_effect(width):
    kernel, x = torch.rand(3, 3), torch.rand(8, width)
    blur = ta.Convolution(kernel)
    before = blur(x)
    kernel.data.mul_(2)
    torch.testing.assert_close(blur(x), 2 * before)


@pytest.mark.parametrize("order", ["C", "F"])
def test_arrays_that_are_edited_in_place_are_noticed(order):
    matrix, weights, data = np.eye(4, order=order), np.full(4, 0.1), torch.arange(4.0).double()
    x = torch.nn.Parameter(data.clone())
    optimizer = ta.AcceleratedAPDA([x], ta.Penalty(matrix, ta.L1(weights)))
    ta.solve(optimizer, lambda: (x - data).square().sum() / 2)
    matrix *= 5
    weights *= 3
    ta.solve(optimizer, lambda: (x - data).square().sum() / 2)
    torch.testing.assert_close(x.detach(), (data - 1.5).relu(), atol=1e-3, rtol=0)
