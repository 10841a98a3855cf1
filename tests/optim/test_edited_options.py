"""The options that all param groups share, edited in mid-run."""

import pytest
import torch

import torch_apda as ta
from support import assert_identical, blocky, build, run, snapshot, start_at

DATA, STIFFNESS = blocky(6, 7), torch.logspace(-2, 0, 7)
EDITS = [
    (ta.APDA, {}, {"beta": 2.0}),
    (ta.APDA, {"beta": 2.0}, {"beta": "auto"}),
    (ta.APDA, {"beta": 2.0}, {"beta": 0.5, "c": 0.1, "tau_init": 0.1}),
    (ta.APDA, {}, {"rule": "paper"}),
    (ta.APDA, {"rule": "paper"}, {"rule": None}),
    (ta.APDA, {}, {"average": True}),
    (ta.APDA, {"average": True}, {"average": False}),
    (ta.APDA, {}, {"stochastic": True}),
    (ta.AcceleratedAPDA, {}, {"stochastic": True}),
    (ta.AcceleratedAPDA, {"stochastic": True}, {"stochastic": False}),
    (ta.FISTA, {}, {"tau": 0.5}),
    (ta.CondatVu, {}, {"sigma": 0.05}),
]


def set_up(kind, starts=(DATA / 2, DATA[0] / 2), **options):
    x, y = map(start_at, starts)
    groups = [{"params": [x], "operator": ta.TV(0.01)}, {"params": [y], "regularizer": ta.L1(0.01)}]

    def loss():
        return sum((STIFFNESS * z.square()).sum() for z in (x - DATA, y - DATA[0])) / 2

    return (x, y), build(kind, groups, **options), loss


def probing(kind):
    """An optimizer whose parameters hold a probe."""
    xs, optimizer, loss = set_up(kind)
    while not optimizer._engine.is_probing():
        assert optimizer.steps < 1000
        run(optimizer, loss, 1)
    return xs, optimizer, loss


@pytest.mark.parametrize(("kind", "options", "edit"), EDITS)
def test_an_edit_takes_effect_and_resumes_whether_or_not_a_step_has_seen_it(kind, options, edit):
    xs, optimizer, loss = set_up(kind, **options)
    run(optimizer, loss, 40)
    optimizer.param_groups[1].update(edit)
    for _ in range(2):
        twins, resumed, twins_loss = set_up(kind, xs)
        for group, saved in zip(resumed.param_groups, optimizer.param_groups, strict=True):
            group.update({name: saved[name] for name in options | edit})
        resumed.load_state_dict(optimizer.state_dict())
        run(optimizer, loss, 4)
        run(resumed, twins_loss, 4)
        assert_identical(twins, xs)
    _, new, new_loss = set_up(kind)
    if kind in (ta.APDA, ta.AcceleratedAPDA):
        _, new, new_loss = set_up(kind, **options | edit)
    assert type(optimizer._engine.stepper) is type(new._engine.stepper)
    assert (optimizer.steps, optimizer._engine.needs) == (resumed.steps, new._engine.needs)
    assert optimizer.param_groups[0].items() >= edit.items()
    run(optimizer, loss, 150)
    run(new, new_loss, 150)
    assert loss() + optimizer.penalty() < 1.02 * (new_loss() + new.penalty())


def test_an_edit_during_a_probe_goes_back_to_the_iterate():
    expected, paused, _ = probing(ta.APDA)
    paused.eval()
    xs, optimizer, loss = probing(ta.APDA)
    optimizer.param_groups[0]["rule"] = "paper"
    run(optimizer, loss, 1)
    assert_identical((xs, optimizer.duals), (expected, paused.duals))


@pytest.mark.parametrize(
    ("name", "values"),
    [("beta", (-1.0, "auto")), ("beta", (1.0, 2.0)), ("rule", (None, "best")), ("c", (2.0, 2.0))],
)
def test_a_bad_edit_is_refused_and_can_be_undone(name, values):
    _, optimizer, loss = probing(ta.APDA)
    before, old = snapshot(optimizer), optimizer.param_groups[0][name]
    for group, value in zip(optimizer.param_groups, values, strict=True):
        group[name] = value
    with pytest.raises(ValueError, match=name):
        run(optimizer, loss, 1)
    for group in optimizer.param_groups:
        group[name] = old
    assert_identical(snapshot(optimizer), before)
