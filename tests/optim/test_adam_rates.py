"""`adam=True`: Adam's own steps, with the penalties and the constraint applied by their prox."""

import copy

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

import torch_apda as ta
from support import ADAPTIVE, assert_identical, blocky, run, start_at

pytestmark = pytest.mark.filterwarnings("error")

SCHEDULERS = {
    "constant": lambda optimizer: lr_scheduler.ConstantLR(optimizer, 1.0),
    "warm-up from zero": lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda k: k / 60),
    "cycling momentum": lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.02, 61),
}


def trained(make, schedule="constant", steps=60):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 9), nn.Tanh(), nn.Linear(9, 9), nn.Linear(9, 1)).double()
    first, *others = model.parameters()
    groups = [{"params": [first], "lr": 0.03, "betas": (0.5, 0.9), "eps": 0.01}, {"params": others}]
    optimizer = make(groups)
    scheduler = SCHEDULERS[schedule](optimizer)
    for step in range(steps):
        inputs = torch.randn(8, 4).double()
        optimizer.zero_grad()
        (model(inputs) - inputs[:, :1].abs()).square().mean().backward()
        if step % 7 == 3:
            others[1].grad = None
        optimizer.step()
        scheduler.step()
    return [x.detach() for x in model.parameters()]


@pytest.mark.parametrize("schedule", SCHEDULERS)
@pytest.mark.parametrize("options", [{}, {"lr": 0.01, "betas": (0.8, 0.99), "eps": 1e-4}])
@pytest.mark.parametrize(("kind", "fused"), [(ta.APDA, False), (ta.AcceleratedAPDA, True)])
def test_with_no_penalty_it_is_adam(kind, fused, options, schedule):
    ours = trained(lambda groups: kind(groups, adam=True, fused=fused, **options), schedule)
    theirs = trained(lambda groups: torch.optim.Adam(groups, **options), schedule)
    torch.testing.assert_close(ours, theirs, atol=1e-11, rtol=0)


@pytest.mark.parametrize("kind", ADAPTIVE)
def test_one_group_may_have_adams_rate_while_another_finds_its_own(kind):
    xs = [start_at(blocky(7)) for _ in range(3)]
    ours = kind([{"params": xs[:1], "adam": True}, {"params": xs[1:2]}])
    theirs = torch.optim.Adam(xs[2:])
    assert [group["lr"] for group in ours.param_groups] == [1e-3, 1.0]
    run(ours, lambda: sum((x - 30).square().sum() for x in xs[:2]), 200)
    run(theirs, lambda: (xs[2] - 30).square().sum(), 200)
    torch.testing.assert_close(xs[0], xs[2], atol=1e-12, rtol=0)
    assert (xs[1] - 30).abs().max() < 0.1


@pytest.mark.parametrize(("is_adam", "expected"), [(False, 0.02), (True, 1.0)])
def test_a_group_inherits_the_rate_only_where_it_can_be_meant(is_adam, expected):
    groups = [{"params": [start_at(blocky(3))], "adam": not is_adam}]
    assert ta.APDA(groups, lr=0.02, adam=is_adam).param_groups[0]["lr"] == expected


@pytest.mark.parametrize("fused", [True, False])
def test_penalties_and_constraints_lead_to_the_minimiser(fused):
    data = blocky(12, 14)
    image, sparse = start_at(data), start_at(data)
    groups = [
        {"params": [image], "operator": ta.TV(0.2), "constraint": ta.Box(0.1, 0.6)},
        {"params": [sparse], "regularizer": ta.L1(0.4)},
    ]
    optimizer = ta.APDA(groups, lr=0.03, adam=True, fused=fused)
    scheduler = lr_scheduler.CosineAnnealingLR(optimizer, 600)
    for _ in range(600):
        run(optimizer, lambda: ((image - data).square() + (sparse - data).square()).sum() / 2, 1)
        scheduler.step()
    exact = start_at(data)
    reference = ta.APDA([exact], ta.TV(0.2), constraint=ta.Box(0.1, 0.6))
    ta.solve(reference, lambda: (exact - data).square().sum() / 2, tol=1e-6)
    torch.testing.assert_close(image, exact, atol=3e-3, rtol=0)
    shrunk = nn.functional.softshrink(data, 0.4)
    torch.testing.assert_close(sparse.detach(), shrunk, atol=1e-4, rtol=0)
    assert torch.equal(sparse == 0, shrunk == 0)


def test_it_resumes_bit_for_bit_and_may_be_switched_in_mid_run():
    def build(x):
        return ta.APDA([x], regularizer=ta.L1(0.01), adam=True), lambda: (x - 2).pow(4).sum()

    x = start_at(blocky(9))
    optimizer, loss = build(x)
    run(optimizer, loss, 5)
    twin = start_at(x.detach())
    resumed, twins_loss = build(twin)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    for each, its_loss in ((optimizer, loss), (resumed, twins_loss)):
        run(each, its_loss, 5)
        each.param_groups[0].update(adam=False, lr=1.0)
        run(each, its_loss, 60)
    assert_identical(x, twin)
    assert (x - 2).abs().max() < 0.5


def test_a_saved_multiplier_is_not_taken_for_adams_rate():
    x = start_at(blocky(9))
    optimizer = ta.APDA([x], adam=True)
    optimizer.load_state_dict(ta.APDA([x], stochastic=True).state_dict())
    assert (optimizer.param_groups[0]["adam"], optimizer.param_groups[0]["lr"]) == (False, 1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adam": 1}, "adam must be True or False"),
        ({"adam": True, "betas": 0.9}, "a pair of numbers"),
        ({"adam": True, "betas": (0.9, 1.0)}, "less than 1"),
        ({"adam": True, "eps": -1.0}, "eps must be a finite non-negative"),
        ({"betas": (0.9, 0.99)}, "without adam=True"),
        ({"adam": True, "rule": "paper"}, "neither a rule"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ta.APDA([start_at(blocky(3))], **options)


def test_bad_edits_are_refused_and_change_nothing():
    x = start_at(blocky(3))
    optimizer = ta.APDA([x], adam=True)
    run(optimizer, x.sum, 2)
    before = x.detach().clone()
    for edit in ({"betas": (0.9, 2.0)}, {"betas": (0.9, 0.99), "stochastic": False}):
        optimizer.param_groups[0].update(edit)
        with pytest.raises(ValueError, match=r"less than 1|stochastic=True"):
            optimizer.step()
    assert torch.equal(x, before)
    with pytest.raises(ValueError, match="stochastic=True"):
        ta.APDA([x]).add_param_group({"params": [start_at(blocky(3))], "adam": True})
    with pytest.warns(UserWarning, match="'eps' is ignored. It needs adam=True"):
        ta.APDA([{"params": [x], "eps": 0.1}])
