"""Edits through NumPy bump no version, and must be noticed all the same."""

import numpy as np
import pytest
import torch

import torch_apda as ta
from support import blocky, start_at

PENALTIES = {
    "L1": lambda weights: ta.Penalty(None, ta.L1(weights)),
    "TV": ta.TV,
    "rows": lambda weights: ta.Penalty(None, ta.L21(weights[:, :1], dim=1)),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_an_infinity_written_through_numpy_is_as_if_it_had_been_given(name):
    data, weights = blocky(6, 7), np.full((6, 7), 0.05)

    def ending(optimizer, x):
        ta.solve(optimizer, lambda: (x - data).square().sum(), tol=1e-6)
        return x.detach(), optimizer.penalty()

    x, penalty = start_at(data), PENALTIES[name](weights)
    ending(optimizer := ta.AcceleratedAPDA([x], penalty), x)
    weights[2, 0] = np.inf
    assert penalty(data) == np.inf
    assert penalty(0 * data) == 0
    twin = start_at(data)
    expected = ending(ta.AcceleratedAPDA([twin], PENALTIES[name](weights.copy())), twin)
    torch.testing.assert_close(ending(optimizer, x), expected, atol=1e-4, rtol=0)


def test_a_negative_weight_written_through_numpy_is_refused():
    optimizer = ta.APDA([start_at(blocky(6, 7))], ta.TV(weights := np.ones((6, 7))))
    weights[1, 1] = -1
    with pytest.raises(ValueError, match="TV's weight must be real and non-negative"):
        optimizer.step()
