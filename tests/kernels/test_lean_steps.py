"""The plain path is what a GPU runs: count its operations, and its waits for the device."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_apda as ta
from support import ADAPTIVE, blocky, run, start_at

WAITS = {"item", "tolist", "__bool__", "__float__", "__int__", "numpy", "cpu", "equal", "nonzero"}


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **(kwargs or {}))


class Waits(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += function.__name__ in WAITS
        return function(*args, **(kwargs or {}))


def counts(optimizer, loss, steps):
    """For each step after the first two: its operations, its waits, and whether it read a probe."""
    run(optimizer, loss, 2)
    found = []
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        was_probing = optimizer._engine.is_probing()
        with Operations() as operations, Waits() as waits:
            optimizer.step()
        found.append((operations.count, waits.count, was_probing))
    return zip(*found, strict=True)


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("has_tensors", [False, True], ids=["numbers", "tensor lr and weight"])
@pytest.mark.parametrize("mode", ["smooth", "ill-scaled", "kinked", "stochastic"])
def test_l1_on_sixty_tensors(kind, has_tensors, mode):
    xs = [start_at(torch.randn(2 + k % 3, 1 + k % 5)) for k in range(60)]
    lr, weight = (torch.tensor(1.0), torch.tensor(0.1)) if has_tensors else (1.0, 0.1)
    optimizer = kind(xs, None, ta.L1(weight), lr=lr, stochastic=mode == "stochastic", fused=False)
    scales = torch.logspace(0, 3 * (mode == "ill-scaled"), sum(x.numel() for x in xs))

    def loss():
        errors = torch.cat([x.flatten() for x in xs]) - 1
        return (scales * errors.abs() ** (1 if mode == "kinked" else 2)).sum()

    operations, waits, probes = counts(optimizer, loss, 45)
    assert max(operations) <= 400
    # The call that ends a round of probes reads the last one, and takes the waiting step too.
    assert all(count <= 2 * (1 + probed) for count, probed in zip(waits, probes, strict=True))
    assert sum(waits) <= 2.2 * len(waits)


def test_apda_waits_once_whatever_the_penalties():
    xs = [start_at(blocky(6, 7)), start_at(blocky(2, 5, 5))]
    penalties = [ta.TGV(0.1), ta.Penalty(lambda x: x.cumsum(-1), ta.L1(0.01))]
    parts = {"penalties": penalties, "constraint": ta.Box(0, 1), "fused": False}
    optimizer = ta.APDA(xs, rule="paper", **parts)
    assert set(list(counts(optimizer, lambda: sum((x - 0.3).pow(4).sum() for x in xs), 20))[1]) == {
        1
    }
