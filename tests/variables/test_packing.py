"""Small tensors that are alike step as one."""

import pytest
import torch

import torch_apda as ta
from support import ADAPTIVE, blocky, run, start_at
from torch_apda._problem import assembly
from torch_apda.optim.base import monitor_of


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("stochastic", [False, True])
def test_packed_tensors_step_as_they_do_alone(kind, stochastic, monkeypatch):
    results, starts = [], [blocky(3, k + 1, seed=k) for k in range(4)]
    for is_packed in (True, False):
        if not is_packed:  # separate groups would not do: one with several matrices is a network
            monkeypatch.setattr(assembly, "packs", lambda *_: [])
        xs = [start_at(x) for x in starts]
        optimizer = kind(xs, None, ta.L1(0.1), stochastic=stochastic)
        run(
            optimizer,
            lambda xs=xs: sum((3**k * x - 1).square().add(1).log().sum() for k, x in enumerate(xs)),
            25,
        )
        assert len(monitor_of(optimizer).problem().packs) == is_packed
        results.append((xs, optimizer.duals))
    torch.testing.assert_close(*results, atol=1e-6, rtol=1e-5)
