"""What a param group may hold."""

import numpy as np
import pytest
import torch

import torch_apda as ta
from small_denoising import DATA, assert_denoised, fit, shrunk
from support import OPTIMIZERS, blocky, build, start_at

each_optimizer = pytest.mark.parametrize("kind", OPTIMIZERS)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@each_optimizer
def test_groups_have_their_own_parts(kind):
    xs = [start_at(DATA + 0.5) for _ in range(5)]
    groups = [
        {"params": [("image", xs[0])], "lr": 0.5},
        {"params": [("sparse", xs[1])], "operator": None, "regularizer": ta.L1(0.2)},
        {"params": [("free", xs[2])], "regularizer": None},
        {"params": [("boxed", xs[3])], "regularizer": None, "constraint": ta.Box(0, 0.3)},
        {"params": [("held", xs[4])], "lr": 0.0},
    ]
    optimizer = build(kind, groups, ta.Gradient(), ta.L21(0.1))
    assert ta.solve(optimizer, lambda: sum(map(fit, xs)), tol=1e-5).converged
    assert_denoised(xs[0])
    expected = [shrunk(0.2), DATA, DATA.clamp(0, 0.3), DATA + 0.5]
    torch.testing.assert_close([x.detach() for x in xs[1:]], expected, atol=1e-4, rtol=0)
    assert optimizer.state_dict()["param_groups"][1]["param_names"] == ["sparse"]


@pytest.mark.parametrize("key", ["weight_decay", "penalty", "regulariser"])
def test_a_group_key_that_is_ignored_is_pointed_out(key):
    with pytest.warns(UserWarning, match=f"'{key}' is ignored"):
        ta.APDA([{"params": [start_at(blocky(3))], key: 0.1}])


def read_only(x):
    return np.broadcast_to(x, x.shape)


@pytest.mark.parametrize(
    "disguise",
    [
        lambda x: x[::-1].copy()[::-1],
        lambda x: x.astype(">f8"),
        lambda x: x.astype(np.uint16),
        lambda x: x.astype(np.longdouble),
        np.asfortranarray,
        np.ma.array,
        read_only,
    ],
)
@pytest.mark.filterwarnings("error")
def test_any_array_that_holds_the_right_values(disguise):
    def parts(values):
        penalties = [ta.TV(values), ta.Penalty(values, ta.Shifted(ta.L1(values), values))]
        penalties += [ta.Penalty(ta.Mask(values) @ ta.Convolution(values), ta.L2(values[0, 1]))]
        return {"penalties": penalties, "constraint": ta.Box(0, values)}

    values, x = np.arange(9.0).reshape(3, 3), start_at(blocky(3, 3))
    assert ta.APDA([x], **parts(disguise(values))).penalty() == pytest.approx(
        ta.APDA([x], **parts(torch.tensor(values))).penalty()
    )
