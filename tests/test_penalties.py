"""Penalties: which can be terms of a loss, their axes, and what they leave alone."""

import pytest
import torch

import torch_apda as ta
from support import blocky, start_at


@pytest.mark.parametrize("penalty", [ta.TGV(0.1), ta.Penalty(None, ta.Box(0, 1))], ids=repr)
def test_what_has_no_gradient_says_to_use_the_optimizer(penalty):
    with pytest.raises(TypeError, match="to the optimizer"):
        penalty(blocky(5, 6))


def test_a_colour_image_with_its_channels_last():
    data = blocky(9, 10, 3)
    with pytest.warns(UserWarning, match="channel_dim=-1"):
        ta.APDA([start_at(data)], ta.TV(0.1))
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
