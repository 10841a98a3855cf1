"""A penalty in the loss, on the device."""

import pytest
import torch

import torch_apda as ta
from support import blocky, start_at

CPU, F32 = torch.device("cpu"), torch.float32
pytestmark = pytest.mark.usefixtures("unchecked")

LOSS_TERMS = {
    "mean": ((2, 3, 9, 70), F32, lambda: ta.TV(0.3, channel_dim=1, reduction="mean")),
    "map": ((7, 9), torch.complex128, lambda: ta.TV(torch.linspace(0, 1, 9), boundary="periodic")),
    "Huber": ((5, 6, 7), torch.float64, lambda: ta.Penalty(ta.Gradient(3), ta.Huber(0.3, 0.1, 0))),
}


@pytest.mark.parametrize("name", LOSS_TERMS)
def test_a_loss_term_and_its_two_derivatives(name, on_device):
    shape, dtype, make = LOSS_TERMS[name]
    data = blocky(*shape, dtype=dtype)
    data[..., :3, :3] = 0

    def result(device):
        x, penalty = start_at(data.to(device)), make()
        value = penalty(x.mT.contiguous().mT)
        (first,) = torch.autograd.grad(3 * value, x)
        (slope,) = torch.autograd.grad(penalty(x), x, create_graph=True)
        (second,) = torch.autograd.grad(torch.view_as_real(slope + 0j).square().sum(), x)
        return [y.detach().cpu() for y in (value, penalty(x.detach()), first, second)]

    with on_device() as device:
        found = result(device)
    torch.testing.assert_close(found, result(CPU))


@pytest.mark.parametrize(
    ("dtype", "scale"), [(F32, 1e-42), (F32, 1e-37), (F32, 1e-30), (torch.float64, 1e-320)]
)
@pytest.mark.parametrize("isotropic", [False, True])
def test_differences_near_underflow_stay_finite(dtype, scale, isotropic, on_device):
    """A saturated sigmoid has such differences, and a mask such weights."""
    weights = 100.0 * (torch.arange(6) % 2)
    with on_device() as device:
        x = start_at((blocky(5, 6, dtype=dtype) * scale).to(device))
        tv = ta.TV(weights, isotropic=isotropic)
        (gradient,) = torch.autograd.grad(tv(x), x)
        assert gradient.abs().max().item() <= 400.01
        optimizer = ta.APDA([x], tv, rule="paper", beta=1)
        for _ in range(3):
            x.grad = x.detach().clone()
            optimizer.step()
        assert (optimizer.duals[0].cpu().abs() <= weights * 1.0001).all()
