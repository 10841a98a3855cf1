"""Small seeded problems that between them reach every stepper and metric."""

import torch
import torch.nn.functional as F


def convex_problems(ta):
    """Each has its start, its loss and the optimizer's arguments."""
    torch.manual_seed(0)
    truth = torch.rand(5, 5).kron(torch.ones(8, 8))
    noisy, mask = truth + 0.05 * torch.randn(40, 40), torch.rand(40, 40) < 0.4
    blur, counts = ta.Convolution(torch.ones(5, 5) / 25), torch.poisson(50 * truth + 1)
    blurred, stiffness = blur(truth) + 0.01 * torch.randn(40, 40), torch.logspace(0, 3, 40)
    features = torch.randn(200, 30) @ torch.randn(30, 30) * torch.logspace(-1, 2, 30)
    labels = (features @ torch.randn(30) + 100 * torch.randn(200)).sign()

    def fit(error):
        return error.square().sum() / 2

    def calibration(x, gain, offset):
        return fit(mask * (x - noisy)) + fit(gain * blur(x) + offset - 1.5 * blurred)

    def tv(weight, **more):
        return {"operator": ta.TV(weight), **more}

    return [
        ([mask * noisy], lambda x: fit(mask * (x - noisy)), tv(0.01)),
        ([noisy], lambda x: fit(x - noisy), tv(0.5)),
        ([blurred], lambda x: fit(blur(x) - blurred), tv(0.002)),
        ([blurred], lambda x: fit(blur(x) - blurred), {"operator": ta.TGV(0.002)}),
        ([0 * truth], lambda x: fit(stiffness.sqrt() * (blur(x) - blurred)), tv(0.05)),
        (
            [0 * truth],
            lambda x: (x.exp() - counts * x - counts + counts.xlogy(counts)).sum(),
            tv(3),
        ),
        (
            [0 * truth + 1],
            lambda x: F.poisson_nll_loss(blur(x), counts, log_input=False, full=True) * 1600,
            tv(0.05, constraint=ta.NonNegative()),
        ),
        (
            [torch.zeros(30)],
            lambda w: F.softplus(-labels * (features @ w)).mean(),
            {"regularizer": ta.L1(0.01)},
        ),
        ([blurred, torch.ones(()), torch.zeros(())], calibration, tv(0.01)),
        ([noisy / 2], lambda x: (x - noisy).abs().sum(), tv(0.5)),
    ]


def other_problems(ta):
    """Kinks, networks, a start from noise and a loss with a limited domain."""
    torch.manual_seed(1)
    truth, blur = torch.rand(4, 4).kron(torch.ones(6, 6)), ta.Convolution(torch.ones(3, 3) / 9)
    blurred, filters = blur(truth) + 0.01 * torch.randn(24, 24), torch.randn(6, 1, 3, 3)
    inputs = torch.randn(128, 4)
    targets = inputs[:, :2].prod(1, True).sin() + 0.1 * torch.randn(128, 1)
    layers = [torch.randn(4, 24) / 2, torch.zeros(24), torch.randn(24, 24) / 5]

    def network(first, bias, second, last, rows=slice(None)):
        hidden = ((inputs[rows] @ first + bias).relu() @ second).relu()
        return F.mse_loss(hidden @ last, targets[rows])

    def features(x):
        return F.conv2d(x[None], filters).relu()

    def entropy(x):
        return (blur(x) - blurred.round()).square().sum() + 0.01 * (x.xlogy(x) - x + 1).sum()

    tv, sparse = {"operator": ta.TV(0.01)}, {"regularizer": ta.L1(1e-4)}
    return [
        ([blurred], lambda x: (blur(x) - blurred).abs().sum(), tv),
        ([torch.randn(24, 24)], lambda x: (features(x) - features(truth)).square().sum(), tv),
        ([*layers, torch.randn(24, 1) / 5], network, sparse),
        ([0 * truth + 0.5], entropy, tv | {"constraint": ta.NonNegative()}),
        (
            [*layers, torch.zeros(24, 1)],
            lambda *weights: network(*weights, rows=torch.randint(128, [16])),
            sparse | {"stochastic": True},
        ),
        (
            [0 * truth],
            lambda x: ((blur(x) - blurred).square() * (torch.rand(24, 24) < 0.3)).sum(),
            tv | {"stochastic": True},
        ),
    ]


def set_up(kind, starts, parts, **options):
    """The parameters and their optimizer. The penalties are on the first of them."""
    torch.manual_seed(2)
    params, parts = [torch.nn.Parameter(x.clone()) for x in starts], dict(parts)
    options |= {"stochastic": True} if parts.pop("stochastic", False) else {}
    return params, kind([{"params": params[:1], **parts}, {"params": params[1:]}], **options)
