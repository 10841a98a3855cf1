"""Minibatch steps on many tensors, which share their launches."""

import pytest
import torch

import torch_apda as ta
from fits import NETWORK, Fit
from support import start_at

CPU, F32 = torch.device("cpu"), torch.float32
pytestmark = pytest.mark.usefixtures("unchecked")


def in_groups(params):
    """Every kind of group that is packed, and one with a map, which is not."""
    weight = torch.tensor(0.02).to(params[0].device)
    groups = [
        {"params": params[:3], "regularizer": ta.L1(0.05), "constraint": ta.Box(-0.1, 0.4)},
        {"params": params[3:5], "lr": 0.5},
        {"params": params[5:6], "constraint": ta.L1(weight)},
        {"params": params[6:7], "lr": 0},
        {"params": params[7:9], "constraint": ta.NonNegative()},
        {"params": params[9:], "regularizer": ta.L1(torch.linspace(0, 0.1, 1100))},
    ]
    return ta.APDA(groups, stochastic=True)


def test_unlike_groups_with_gradients_that_come_and_go(on_device):
    def result(device):
        fit = Fit(NETWORK, device)
        optimizer = in_groups(fit.params)
        for step in range(6):
            fit.set_gradients()
            fit.params[(1, 3, 5, 1, 6, 6)[step]].grad = None
            optimizer.param_groups[0]["regularizer"].weight *= 0.9
            optimizer.step()
        return fit.run(optimizer, 0)

    with on_device() as device:
        found = result(device)
    torch.testing.assert_close(found, result(CPU), atol=1e-9, rtol=0)


def test_group_lasso_takes_three_launches_for_each_tensor(on_device, emulator):
    def result(device):
        fit = Fit([(5 + k, 4, 5) for k in range(6)], device)
        penalty = ta.Huber(0.3, 0.01, (1, 2))
        groups = [{"params": fit.params[:3], "regularizer": penalty}, {"params": fit.params[3:]}]
        optimizer = ta.APDA(groups, regularizer=ta.L21(0.5, (0, 2)), stochastic=True)
        fit.run(optimizer, 2)
        penalty.weight = 0.2
        fit.run(optimizer, 1)
        fit.set_gradients()
        before = emulator.COUNTS.copy()
        optimizer.step()
        return emulator.COUNTS - before, fit.run(optimizer, 0)

    with on_device() as device:
        counts, found = result(device)
    torch.testing.assert_close(found, result(CPU)[1], atol=1e-9, rtol=0)
    assert counts["launches"] <= 3 * 6 + 1  # and one to gather the sums
    assert counts["waits"] == 1


@pytest.mark.parametrize("oddity", ["transposed", "half", "no gradient", "gradient views"])
def test_a_network_whose_tensors_are_not_all_alike(oddity, on_device):
    def result(device):
        dtype = torch.bfloat16 if oddity == "half" else F32
        fit = Fit(NETWORK[:5], device, dtype)
        fit.weights = [x.to(dtype) for x in fit.weights]
        if oddity == "transposed":
            fit.params[1] = start_at(fit.params[1].T.contiguous().T)
        optimizer = ta.APDA(fit.params, None, ta.L1(0.05), stochastic=True)
        for step in range(5):
            fit.set_gradients()
            if oddity == "no gradient" and step == 2:
                fit.params[3].grad = None
            for x in fit.params if oddity == "gradient views" else ():
                x.grad = torch.cat([x.grad.flatten()[:1], x.grad.flatten()])[1:].view(x.shape)
            optimizer.step()
        return [x.detach().float().cpu() for x in fit.params], optimizer.penalty()

    with on_device() as device:
        found = result(device)
    torch.testing.assert_close(found, result(CPU), atol=1e-2 if oddity == "half" else 1e-5, rtol=0)


def test_a_network_goes_back_into_the_domain_of_its_loss(on_device):
    def result(device):
        fit, calls = Fit(NETWORK[:4], device), []
        optimizer = ta.APDA(fit.params, None, ta.L1(0.05), stochastic=True)

        def closure():
            calls.append(fit.set_gradients())
            return fit.params[0].sum() * (torch.nan if len(calls) in (4, 5) else 1)

        for _ in range(5):
            optimizer.step(closure)
        assert len(calls) == 7
        return fit.run(optimizer, 0)

    with on_device() as device:
        found = result(device)
    torch.testing.assert_close(found, result(CPU), atol=1e-9, rtol=0)
