"""Penalties: which can be terms of a loss, their axes, and what they leave alone."""

import pytest
import torch

import torch_apda as ta
from support import blocky, run, start_at


@pytest.mark.parametrize("penalty", [ta.TGV(0.1), ta.Penalty(None, ta.Box(0, 1))], ids=repr)
def test_what_has_no_gradient_says_to_use_the_optimizer(penalty):
    with pytest.raises(TypeError, match="to the optimizer"):
        penalty(blocky(5, 6))


def test_a_colour_image_with_its_channels_last():
    data = blocky(9, 10, 3)
    with pytest.warns(UserWarning, match="channel_dim=-1"):
        ta.APDA([start_at(data)], ta.TV(0.1))
    with pytest.warns(UserWarning, match="channel_dim=-1"):
        ta.APDA([start_at(torch.rand(48, 48, 6))], ta.TV(0.1), constraint=ta.Simplex(-1))
    last, first = ta.TGV(0.1, channel_dim=-1), ta.TGV(0.1, channel_dim=0)
    expected = ta.denoise(data.permute(2, 0, 1), first, tol=1e-2).permute(1, 2, 0)
    torch.testing.assert_close(ta.denoise(data, last, tol=1e-2), expected, atol=1e-3, rtol=0)


def test_tgv_leaves_a_ramp_alone():
    ramp = torch.arange(8.0)[:, None] * 0.1 + torch.arange(9.0) * 0.05
    x = start_at(ramp.double())
    ta.solve(
        ta.AcceleratedAPDA([x], ta.TGV(0.1)), lambda: (x - ramp).square().sum(), tol=0, max_steps=60
    )
    torch.testing.assert_close(x.detach().float(), ramp, atol=1e-4, rtol=0)


@pytest.mark.parametrize("shape", [(2, 1, 1, 1), (2, 1, 1), (2, 1, 4, 5), (2, 4, 5)], ids=str)
@pytest.mark.parametrize(
    "make",
    [
        lambda weight: ta.TV(weight, isotropic=False, channel_dim=-3),
        lambda weight: ta.TV(weight, channel_dim=-3),
        lambda weight: ta.Penalty(ta.Gradient(), ta.Huber(weight, 0.1, dim=-3)),
    ],
    ids=["anisotropic", "isotropic", "huber"],
)
def test_a_weight_for_two_images_is_not_taken_for_the_two_directions(make, shape):
    images, weight = blocky(2, 3, 4, 5), torch.rand(shape, dtype=torch.float64)
    apart = sum(make(each)(image) for each, image in zip(weight, images, strict=True))
    torch.testing.assert_close(make(weight)(images), apart)


def test_a_weight_with_one_axis_more_than_the_image_weighs_the_directions():
    image, weight = blocky(4, 5), torch.tensor([1.0, 3.0]).view(2, 1, 1)
    expected = image.diff(dim=0).abs().sum() + 3 * image.diff(dim=1).abs().sum()
    torch.testing.assert_close(ta.TV(weight, isotropic=False)(image), expected)


def test_a_weight_map_may_keep_a_last_channel_axis_or_leave_it_out():
    images, weight = blocky(2, 4, 5, 3), torch.rand(4, 5, dtype=torch.float64)
    kept, left_out = (ta.TV(w, channel_dim=-1)(images) for w in (weight[..., None], weight))
    torch.testing.assert_close(kept, left_out)


@pytest.mark.parametrize("options", [{}, {"stochastic": True}, {"adam": True}, {"fused": False}])
@pytest.mark.parametrize("kind", [ta.L1, ta.L21])
def test_pinned_entries_are_zero_from_the_start_and_at_every_step(kind, options):
    data, x = blocky(4, 3) + 1, torch.ones(4, 3, dtype=torch.float64, requires_grad=True)
    norm = ta.Penalty(None, kind([0.1, torch.inf, 0.0]))
    optimizer = ta.AcceleratedAPDA([x], penalties=[norm, ta.TV(0.01)], **options)
    for _ in range(20):
        assert not x[:, 1].any()
        run(optimizer, lambda: (x - data).square().sum(), 1)
    assert 0 < optimizer.penalty() < 5
    assert (x[:, 2] > 1).all()


def test_a_bound_can_be_assigned_and_is_no_loss_term():
    data, tv = blocky(8, 9), ta.TV(bound=5.0)
    x = data.clone().requires_grad_()
    optimizer = ta.AcceleratedAPDA([x], tv)
    for tv.bound in (5.0, 2.0):
        assert ta.solve(optimizer, lambda: (x - data).square().sum()).converged
        assert ta.TV(1.0)(x).item() == pytest.approx(tv.bound, rel=1e-3)
    with pytest.raises(AttributeError, match="mask is fixed"):
        tv.mask = data > 0
    with pytest.raises(TypeError, match="is a constraint"):
        tv(x)


def test_the_hessian_leaves_a_ramp_alone():
    ramp = torch.arange(6.0)[:, None] + 2 * torch.arange(7.0)
    assert ta.Hessian(1.0)(ramp) == 0


@pytest.mark.parametrize("options", [{}, {"fused": False}, {"stochastic": True}])
@pytest.mark.parametrize("kind", [ta.L1, ta.L21, ta.SquaredL2])
def test_a_mean_on_the_parameters_themselves_is_a_sum_with_less_weight(kind, options):
    def result(penalty):
        xs = [blocky(4, 3, seed=seed).requires_grad_() for seed in range(2)]
        optimizer = ta.AcceleratedAPDA(xs, penalty, **options)
        run(optimizer, lambda: sum((x - 1).square().sum() for x in xs), 12)
        return xs, optimizer.penalty()

    mean = ta.Penalty(None, kind(6.0), reduction="mean")
    torch.testing.assert_close(result(mean), result(ta.Penalty(None, kind(0.5))))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("operator", [None, 1 * ta.Identity()], ids=["by its prox", "by a dual"])
@pytest.mark.parametrize(
    "function", [ta.Poisson([0, 3]), ta.Shifted(ta.L1([torch.inf, 0.1]), 1.0)], ids=repr
)
def test_a_start_outside_a_penaltys_domain_is_not_taken_for_the_best_point(function, operator):
    data = torch.tensor([-1.0, 2.0], dtype=torch.float64)
    found = ta.denoise(data, ta.Penalty(operator, function))
    torch.testing.assert_close(found, function.prox(data, 1.0), atol=1e-3, rtol=0)


def test_a_gradient_skips_its_channel_axis_only_if_the_input_has_it():
    x = blocky(4, 5)
    assert torch.equal(ta.Gradient(channel_dim=-3)(x), ta.Gradient()(x))
