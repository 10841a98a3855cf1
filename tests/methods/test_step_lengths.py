"""The step rule on minibatches: a layer's bound, faint starts, and batches in a fixed order."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_apda as ta
from support import blocky, run, start_at

pytestmark = pytest.mark.filterwarnings("error")


def operator_norm(x):
    return torch.linalg.matrix_norm(x.detach().flatten(1), 2).item()


@pytest.mark.parametrize("in_one_group", [True, False])
def test_a_coherent_step_stays_small_beside_its_layer(in_one_group):
    layers = [start_at(torch.randn(64, width) / 8) for width in (64, 80, 96)]
    optimizer = ta.APDA(
        layers if in_one_group else [{"params": [x]} for x in layers], stochastic=True
    )
    gradients, ratios = [torch.randn(64, 1) * torch.randn(x.shape[1]) for x in layers], []
    for _ in range(25):
        before = layers[0].detach().clone()
        for x, gradient in zip(layers, gradients, strict=True):
            x.grad = gradient * (1 + 2 * (optimizer.steps > 0))  # which ends any doubling
        optimizer.step()
        ratios.append(operator_norm(layers[0] - before) / operator_norm(before))
    assert 0.04 < max(ratios) < 0.11


@pytest.mark.parametrize("start", [0.0, 1e-5])
@pytest.mark.parametrize("scale", [0.3, 100.0])
def test_a_faint_image_finds_its_scale_in_about_twenty_steps(start, scale):
    data = scale * (1 + blocky(12, 12))
    x = start_at(start * torch.randn_like(data))
    optimizer = ta.APDA([x], stochastic=True)
    run(optimizer, lambda: (x - data + 0.1 * scale * torch.randn_like(x)).square().sum(), 24)
    assert 0.3 < x.norm() / data.norm() < 3


@pytest.mark.parametrize("start", [0.0, 1e-5])
def test_a_quiet_last_layer_takes_after_the_others(start):
    model = nn.Sequential(
        nn.Linear(6, 24), nn.ReLU(), nn.Linear(24, 24), nn.ReLU(), nn.Linear(24, 2)
    )
    nn.init.normal_(model[-1].weight, std=start)
    optimizer = ta.APDA(model.parameters(), stochastic=True)

    def loss():
        inputs = torch.randn(8, 6)
        return F.mse_loss(model(inputs), inputs[:, :2] + torch.randn(8, 2))

    run(optimizer, loss, 20)
    assert model[-1].weight.std() > model[2].weight.std() / 20


def test_momentum_does_not_carry_a_saturating_output_far_on():
    logits = start_at(torch.ones(5))
    optimizer = ta.APDA([logits], stochastic=True)
    run(optimizer, lambda: (20 * logits).exp().sum(), 60)
    assert logits.max() > -0.2  # without the limit it coasts to below -0.5


def parallel_rays(size, views):
    """A projector of the shape (views, detectors, pixels), and each pixel's radius."""
    axis, detectors = torch.arange(size) - (size - 1) / 2, 3 * size // 2
    down, across = torch.cartesian_prod(axis, axis).T
    angles = torch.arange(views)[:, None, None] * torch.pi / views
    bins = torch.arange(detectors)[:, None] - (detectors - 1) / 2
    rays = (1 - (across * angles.cos() + down * angles.sin() - bins).abs()).relu()
    return rays, down.hypot(across)


def test_ordered_subsets_give_an_image_in_ten_epochs():
    size, views = 24, 32
    rays, radii = parallel_rays(size, views)
    seen = rays @ (blocky(size, size, noise=0).float().flatten() * (radii < 11))
    best, x = (start_at(torch.zeros(size, size)) for _ in range(2))
    parts = {"operator": ta.TV(0.3), "constraint": ta.NonNegative()}

    def loss(image, rows=slice(None)):
        return views * (rays[rows] @ image.flatten() - seen[rows]).square().sum(1).mean() / 2

    ta.solve(ta.AcceleratedAPDA([best], **parts), lambda: loss(best), tol=1e-3)
    optimizer = ta.AcceleratedAPDA([x], **parts, stochastic=True)
    run(optimizer, lambda: loss(x, slice(optimizer.steps % 8, None, 8)), 80)
    assert (x - best).norm() < 0.1 * best.norm()


@pytest.mark.parametrize("background", [0.1, 1.0])
def test_ordered_subsets_of_counts_stay_near_the_minimiser(background):
    """From zero, the first gradients are hundreds of times the later ones."""
    size, views = 16, 24
    rays, _ = parallel_rays(size, views)
    counts = torch.poisson(rays @ (20 * blocky(size, size, noise=0).float().flatten()) + background)
    best, x = (start_at(torch.zeros(size, size)) for _ in range(2))
    parts = {"operator": ta.TV(0.3), "constraint": ta.NonNegative()}

    def loss(image, rows=slice(None)):
        misfit = ta.Poisson(counts[rows], background)
        return misfit(rays[rows] @ image.flatten()) * views / len(counts[rows])

    ta.solve(ta.AcceleratedAPDA([best], **parts), lambda: loss(best), tol=1e-3)
    optimizer = ta.AcceleratedAPDA([x], **parts, stochastic=True)
    run(optimizer, lambda: loss(x, slice(optimizer.steps % 8, None, 8)), 600)
    assert (x - best).norm() < 0.1 * best.norm()


def test_a_dead_layer_is_named_within_sixty_steps():
    body, head = nn.Linear(4, 8), nn.Linear(8, 2)
    groups = [
        {"params": body.parameters(), "name": "body"},
        {"params": head.parameters(), "name": "head"},
    ]
    optimizer = ta.APDA(groups, stochastic=True)

    def loss():
        hidden = (body(torch.randn(8, 4)) - 100 * (optimizer.steps > 5)).relu()
        return F.mse_loss(head(hidden), torch.randn(8, 2))

    with pytest.warns(
        RuntimeWarning, match=r"vanished.* lr=0.1 for param group '(body|head)'.*adam=True"
    ):
        run(optimizer, loss, 65)
