"""A unitary operator has a prox in closed form, and a costly prox is called seldom."""

import pytest
import torch

import torch_apda as ta
from support import blocky, run, start_at


def soft_threshold(z, threshold):
    return z.sgn() * (z.abs() - threshold).relu()


class Rotation(torch.nn.Module):
    def __init__(self, size, gain):
        super().__init__()
        self.register_buffer("matrix", gain * torch.linalg.qr(torch.randn(size, size).double())[0])

    def forward(self, x):
        return x @ self.matrix


@pytest.mark.parametrize(("name", "gain"), [("fft", 1), ("rotation", 3), ("rows", 1)])
def test_denoising_through_a_tight_operator_is_a_threshold(name, gain):
    data = blocky(8, 12, dtype=torch.complex128 if name == "fft" else torch.float64)
    operator = {"fft": ta.FFT(), "rotation": Rotation(12, gain), "rows": lambda x: x[::2]}[name]
    image, pull_back = torch.func.vjp(operator, data)
    (change,) = pull_back(soft_threshold(image, 0.05 * gain**2) - image)
    x = start_at(0 * data)
    optimizer = ta.AcceleratedAPDA([x], operator, ta.L1(0.05))
    assert ta.solve(optimizer, lambda: (x - data).abs().square().sum() / 2, tol=1e-7).converged
    torch.testing.assert_close(x.detach(), data + change / gain**2, atol=1e-6, rtol=0)


def test_an_operator_that_is_edited_need_not_stay_unitary():
    data, operator = blocky(8, 12), Rotation(12, 1)
    x, scales = start_at(data), torch.linspace(0.2, 2, 12).double()
    optimizer = ta.AcceleratedAPDA([x], operator, ta.L1(0.05))
    run(optimizer, lambda: (x - data).square().sum() / 2, 5)
    operator.matrix.copy_(scales.diag())
    assert ta.solve(optimizer, lambda: (x - data).square().sum() / 2, tol=1e-7).converged
    torch.testing.assert_close(x.detach(), soft_threshold(data, 0.05 * scales), atol=1e-5, rtol=0)


@pytest.mark.parametrize("operator", [None, ta.FFT()], ids=["alone", "through an FFT"])
def test_light_steps_call_a_costly_prox_once_for_each_gradient(operator):
    data, mask = blocky(16, 16, dtype=torch.complex128), torch.rand(16, 16) < 0.5
    x, calls = start_at(data), []

    def prox(z, step):
        calls.append(step)
        return soft_threshold(z, 0.01 * step)

    def loss():
        return (mask * torch.fft.ifft(x - data, norm="ortho")).abs().square().sum()

    optimizer = ta.AcceleratedAPDA([x], operator, ta.Prox(prox), gradient_cost="low")
    run(optimizer, loss, 10)
    calls.clear()
    run(optimizer, loss, 20)
    assert 0 < len(calls) <= 20


class Forgetful(torch.autograd.Function):
    """Its graph can be used only once, and its context has a name that ours has too."""

    @staticmethod
    def forward(context, x):
        context.maps, context.factor = None, 2.0
        return 2 * x

    @staticmethod
    def backward(context, y):
        return vars(context).pop("factor") * y


@pytest.mark.parametrize("operator", [Forgetful.apply, lambda x: (2 * x).conj()])
def test_any_graph_serves_in_an_operator_and_in_the_loss(operator):
    data = blocky(8, 12, dtype=torch.complex128)
    x = start_at(data)
    optimizer = ta.AcceleratedAPDA([x], operator, ta.L1(0.1))
    assert ta.solve(optimizer, lambda: operator(x - data).abs().square().sum() / 8).converged
    torch.testing.assert_close(x.detach(), soft_threshold(data, 0.2), atol=1e-3, rtol=0)
