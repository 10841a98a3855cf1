"""Ctrl-C at any line of a step, and parameters that grow or shrink with their state."""

import sys
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

import torch_apda as ta
from support import ADAPTIVE, blocky, run, start_at

PACKAGE = str(Path(ta.__file__).parent)
DATA = blocky(6, 8)
STIFFNESS = torch.logspace(0, 2, 8, dtype=torch.float64)


def interrupted(work, line):
    """Raise KeyboardInterrupt at that line of the package's. Return the places that it passed."""
    places = []

    def trace(frame, event, _):
        # An exception at the exit of a `with` skips the exit, which no program can guard against.
        is_ours = frame.f_code.co_filename.startswith(PACKAGE) and not frame.f_code.co_flags & 0x20
        if is_ours and event == "line":
            places.append((frame.f_code.co_filename, frame.f_lineno))
            if len(places) == line:
                raise KeyboardInterrupt
        return trace if is_ours else None

    tracer = sys.gettrace()
    sys.settrace(trace)
    try:
        work()
    except KeyboardInterrupt:
        pass
    finally:
        sys.settrace(tracer)
        torch.set_grad_enabled(True)
    return places


CASES = {
    "metric": (ta.AcceleratedAPDA, {}, 2),
    "plain": (ta.APDA, {"fused": False}, 2),
    "kinks": (ta.AcceleratedAPDA, {}, 1),
    "minibatches": (ta.APDA, {"stochastic": True}, 2),
}


@pytest.mark.parametrize("stride", [36, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
def test_after_ctrl_c_it_saves_and_carries_on(name, stride):
    kind, options, power = CASES[name]

    def set_up():
        xs = [start_at(DATA / 2), start_at(DATA[0] / 2), start_at(DATA[1] / 2)]
        groups = [{"params": xs[:1], "operator": ta.TV(0.01)}, {"params": xs[1:]}]
        return kind(groups, **options), lambda: sum(
            (STIFFNESS * (x - 1).abs() ** power).sum() for x in xs
        )

    optimizer, loss = set_up()
    first = loss().item()
    places = interrupted(lambda: run(optimizer, loss, 12), None)
    first_visits = sorted(
        {place: line for line, place in reversed([*enumerate(places, 1)])}.values()
    )
    for line in first_visits[::stride]:
        optimizer, loss = set_up()
        interrupted(lambda optimizer=optimizer, loss=loss: run(optimizer, loss, 12), line)
        set_up()[0].load_state_dict(optimizer.state_dict())
        run(optimizer, loss, 25)
        assert loss() < first, places[line - 1]


def replace(optimizer, change):
    """As Gaussian splatting does: a new parameter, with every entry of the state changed alike."""
    (old,) = optimizer.param_groups[0]["params"]
    new = optimizer.param_groups[0]["params"][0] = start_at(change(old.detach()))
    optimizer.state[new] = {key: change(x) for key, x in optimizer.state.pop(old).items()}
    return new


CHANGES = {
    "grown": lambda x: torch.cat([x, torch.zeros_like(x[:2])]),
    "pruned": lambda x: x[[0, 2, 3]],
    "zeroed": torch.zeros_like,
}


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(("steps", "stochastic"), [(5, False), (7, False), (40, False), (40, True)])
def test_a_parameter_changes_together_with_its_state(kind, change, steps, stochastic):
    x = start_at(DATA)
    optimizer = kind([x], None, ta.L1(0.1), stochastic=stochastic)

    def loss():
        return (STIFFNESS * (x - 1).square()).sum() / 2

    run(optimizer, loss, steps)
    x = replace(optimizer, CHANGES[change])
    before = x.detach().clone()
    optimizer.state_dict()
    assert torch.equal(x, before)
    ta.solve(optimizer, loss, tol=0, max_steps=400)
    expected = (1 - 0.1 / STIFFNESS).expand_as(x)
    torch.testing.assert_close(x.detach(), expected, atol=0.02 if stochastic else 1e-4, rtol=0)


@pytest.mark.parametrize("penalty", [ta.TV(0.05), ta.TGV(0.05)], ids=["TV", "TGV"])
def test_a_grid_is_upsampled_with_its_duals(penalty):
    def doubled(x):
        return F.interpolate(x.reshape(-1, 1, *x.shape[-2:]), scale_factor=2).view(
            *x.shape[:-2], 12, 16
        )

    x, data = start_at(DATA), DATA
    optimizer = ta.AcceleratedAPDA([x], penalty)
    run(optimizer, lambda: (x - data).square().sum() / 2, 20)
    duals = [doubled(y) for y in optimizer.duals]
    x, data = replace(optimizer, doubled), doubled(DATA)
    torch.testing.assert_close(optimizer.duals, duals)
    assert ta.solve(optimizer, lambda: (x - data).square().sum() / 2).converged
    torch.testing.assert_close(x.detach(), ta.denoise(data, penalty), atol=5e-3, rtol=0)
