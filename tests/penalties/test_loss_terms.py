"""Penalties called as terms of a loss, against their formulas."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_apda as ta
from support import blocky


def rises(x, axes=(-2, -1)):
    return torch.stack([x.diff(dim=a, append=x.narrow(a, -1, 1)) for a in axes])


def lengths(components, axes):
    return (components.square().sum(axes) + 1e-20).sqrt().sum()


TERMS = {
    "isotropic": (ta.TV(0.3), lambda x: 0.3 * lengths(rises(x), 0)),
    "mean": (
        ta.TV(0.3, isotropic=False, reduction="mean"),
        lambda x: 0.3 * rises(x).abs().sum(0).mean(),
    ),
    "colour": (ta.TV(1.0, channel_dim=1), lambda x: lengths(rises(x), (0, 2))),
    "channels last": (
        ta.TV(1.0, channel_dim=-1),
        lambda x: lengths(rises(x, (1, 2)), (0, 4)),
    ),
    "periodic": (
        ta.TV(1.0, 1, boundary="periodic"),
        lambda x: (x.roll(-1, -1) - x).abs().sum(),
    ),
    "squared": (ta.Penalty(ta.Gradient(), ta.SquaredL2(2.0)), lambda x: rises(x).square().sum()),
    "Huber": (
        ta.Penalty(ta.Gradient(), ta.Huber(1.0, 0.1)),
        lambda x: F.smooth_l1_loss(rises(x), 0 * rises(x), beta=0.1, reduction="sum"),
    ),
}


@pytest.mark.parametrize("name", TERMS)
def test_value_and_two_derivatives(name):
    results, x = [], blocky(2, 3, 5, 6).requires_grad_()
    for term in TERMS[name]:
        (first,) = torch.autograd.grad(3 * term(x), x)
        (recorded,) = torch.autograd.grad(term(x) + x.pow(3).sum(), x, create_graph=True)
        results.append((term(x), first, *torch.autograd.grad(recorded.square().sum(), x)))
    torch.testing.assert_close(*results)
    torch.testing.assert_close(3 * torch.func.grad(TERMS[name][0])(x.detach()), results[1][1])


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.complex64])
def test_the_gradient_is_zero_where_the_image_is_flat(name, dtype):
    x = torch.ones(2, 3, 5, 6, dtype=dtype, requires_grad=True)
    TERMS[name][0](x).backward()
    assert not x.grad.any()


def test_under_autocast_a_sum_does_not_overflow():
    layer, inputs = nn.Conv2d(1, 8, 1), 100 * torch.randn(4, 1, 64, 64)
    with torch.autocast("cpu", torch.float16):
        value = ta.TV(1.0)(layer(inputs))
    assert value.item() == pytest.approx(ta.TV(1.0)(layer(inputs)).item(), rel=1e-2)
    assert value > 65504


@pytest.mark.parametrize("name", ["isotropic", "mean", "channels last"])
def test_it_compiles_into_one_graph(name):
    term, formula = TERMS[name]
    x = blocky(2, 3, 5, 6).requires_grad_()
    compiled = torch.compile(lambda x: term(x), backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(
        *(torch.autograd.grad(function(x), x) for function in (compiled, formula))
    )


def test_a_weight_gets_its_gradient():
    weight, x = torch.tensor(0.3, dtype=torch.float64, requires_grad=True), blocky(5, 6)
    ta.TV(weight)(x).backward()
    torch.testing.assert_close(weight.grad, rises(x).norm(dim=0).sum())


def test_one_penalty_may_take_a_new_weight_map_before_the_backward_pass():
    """As in a loss on several scales."""
    tv, gradients = ta.TV(0.1), []
    for penalty_for in (ta.TV, lambda weights: setattr(tv, "weight", weights) or tv):
        torch.manual_seed(0)
        xs = [torch.rand(size, size, requires_grad=True) for size in (8, 4)]
        loss = sum(penalty_for(torch.rand_like(x))(x) for x in xs)
        gradients.append(torch.autograd.grad(loss, xs))
    torch.testing.assert_close(*gradients, atol=0, rtol=0)
