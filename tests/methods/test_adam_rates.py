"""`adam=True`: Adam's own steps, with the penalties and the constraint applied by their prox."""

import copy
import random

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

import torch_apda as ta
from support import ADAPTIVE, assert_identical, blocky, run, snapshot, start_at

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


def noisy_steps(optimizer, xs, steps, edit=lambda step: None):
    for step in steps:
        edit(step)
        generator = torch.Generator().manual_seed(step)
        for x in xs:
            x.grad = x.detach() - 1 + torch.randn(x.shape, dtype=x.dtype, generator=generator)
        optimizer.step()


def adams(kind, **options):
    dtypes = torch.float64, torch.complex128, torch.float64
    xs = [start_at(blocky(3 + k, 2).to(dtype)) for k, dtype in enumerate(dtypes)]
    ours = {"adam": True} if kind in ADAPTIVE else {}
    return xs, kind([{"params": xs[:2]}, {"params": xs[2:]}], lr=0.01, **ours, **options)


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("seed", range(4))
def test_any_edits_of_its_options_are_adams(seed, fused):
    choices = {
        "lr": [0.0, 0.03, torch.tensor(0.02, dtype=torch.float64)],
        "betas": [(0.5, 0.9), (0.0, 0.999), (0.95, 0.5)],
        "eps": [1e-8, 0.1],
        "weight_decay": [0.0, 0.3],
        "decoupled_weight_decay": [True, False],
        "amsgrad": [True, False],
        "maximize": [True, False],
    }

    def ends(xs, optimizer):
        rng = random.Random(seed)

        def edit(step):
            key = rng.choice([*choices])
            if step:  # Adam makes room for amsgrad only at its first step
                rng.choice(optimizer.param_groups)[key] = rng.choice(choices[key])

        noisy_steps(optimizer, xs, range(60), edit)
        keys = "exp_avg", "exp_avg_sq", "max_exp_avg_sq"
        return xs, [[optimizer.state[x][key] for key in keys] for x in xs]

    ours = ends(*adams(ta.AcceleratedAPDA, amsgrad=True, fused=fused))
    torch.testing.assert_close(
        ours, ends(*adams(torch.optim.Adam, amsgrad=True)), atol=1e-11, rtol=0
    )


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.AdamW])
@pytest.mark.parametrize("parts", [{}, {"regularizer": ta.L1(0.0)}])
def test_it_carries_on_from_adams_state(kind, parts):
    (xs, theirs), (ys, ours) = adams(kind, weight_decay=0.1), adams(ta.APDA, **parts)
    real = [0, 2] if parts else [0, 1, 2]  # with a prox, a complex entry has one step size
    noisy_steps(theirs, xs, range(9))
    with torch.no_grad():
        torch._foreach_copy_(ys, xs)
    ours.load_state_dict(theirs.state_dict())
    for optimizer, params in ((theirs, xs), (ours, ys)):
        noisy_steps(optimizer, params, range(9, 20))
    torch.testing.assert_close([ys[k] for k in real], [xs[k] for k in real], atol=1e-11, rtol=0)
    assert parts or ours.state[ys[0]].keys() == {"exp_avg", "exp_avg_sq"}


def test_adams_state_needs_adams_steps():
    xs, theirs = adams(torch.optim.Adam)
    ours = ta.APDA([{"params": xs[:2]}, {"params": xs[2:]}], stochastic=True)
    with pytest.raises(ValueError, match="build the optimizer with adam=True"):
        ours.load_state_dict(theirs.state_dict())


def test_a_broken_state_of_adams_is_refused():
    (xs, theirs), (_, ours) = adams(torch.optim.Adam), adams(ta.APDA)
    noisy_steps(theirs, xs, range(2))
    before, (first, second) = snapshot(ours), (copy.deepcopy(theirs.state_dict()) for _ in range(2))
    del first["state"][0]["exp_avg_sq"]
    second["param_groups"][0]["betas"] = 2.0, 3.0
    for state, message in ((first, "only one side has exp_avg_sq"), (second, "less than 1")):
        with pytest.raises(ValueError, match=message):
            ours.load_state_dict(state)
    assert_identical(snapshot(ours), before)


@pytest.mark.parametrize("constraint", [ta.Box(1, 2), ta.Simplex(0, total=7.0)])
def test_a_constraint_holds_after_decay_and_after_an_edit(constraint):
    x, decay = start_at(blocky(6, 7) + 1), {"weight_decay": 2.0, "decoupled_weight_decay": True}
    optimizer = ta.APDA([x], ta.TV(0.1), constraint=constraint, lr=0.01, adam=True, **decay)
    for factor in (1, 1, 3, 1):
        x.detach().mul_(factor)
        run(optimizer, x.sum, 1)
        torch.testing.assert_close(x.detach(), constraint.project(x.detach()))


PENALTIES = {
    "L1": ta.Penalty(None, ta.L1(1e-5)),
    "weighted L1": ta.Penalty(None, ta.L1(torch.linspace(1e-5, 1, 7))),
    "ridge": ta.Penalty(None, ta.SquaredL2(1e-4)),
    "groups": ta.Penalty(None, ta.L21(1e-3, 1)),
    "low rank": ta.Penalty(None, ta.Nuclear(0.1)),
    "TV": ta.TV(0.1),
    "TGV": ta.TGV(0.1),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_a_penalty_alone_moves_no_entry_by_more_than_the_rate(name):
    x = start_at(blocky(6, 7) + 1)
    optimizer = ta.APDA([x], PENALTIES[name], lr=0.01, adam=True)
    for _ in range(5):
        before = x.detach().clone()
        run(optimizer, lambda: 0 * x.sum(), 1)
        assert (x - before).abs().max() < 0.0101
    assert not torch.equal(x, blocky(6, 7) + 1)


@pytest.mark.parametrize("eps", [1e-8, 1e-15])
@pytest.mark.parametrize("name", PENALTIES)
def test_zeros_with_no_gradient_stay_zeros(name, eps):
    x = start_at(torch.zeros(6, 7))
    optimizer = ta.APDA([x], PENALTIES[name], adam=True, eps=eps)
    run(optimizer, lambda: 0 * x.sum(), 3)
    assert not x.any()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    "regularizer", [ta.L1(0.3), ta.L21(0.9, 1), ta.SquaredL2(0.5), ta.Nuclear(0.5), ta.Ball(0.5, 1)]
)
def test_a_run_ends_at_the_prox_with_its_exact_zeros(regularizer, dtype):
    data = blocky(6, 7).to(dtype)
    x, place = start_at(data), "constraint" if isinstance(regularizer, ta.Ball) else "regularizer"
    optimizer = ta.APDA([x], **{place: regularizer}, lr=0.02, adam=True)
    scheduler = lr_scheduler.CosineAnnealingLR(optimizer, 300)
    for _ in range(300):
        run(optimizer, lambda: (x - data).abs().square().sum() / 2, 1)
        scheduler.step()
    expected = regularizer.prox(data, 1.0)
    torch.testing.assert_close(x.detach(), expected, atol=1e-3, rtol=0)
    assert torch.equal(x == 0, expected == 0)


def test_a_penalty_may_tie_adams_tensor_to_one_that_finds_its_own_steps():
    a, b = start_at(blocky(7)), start_at(blocky(7))
    groups = [{"params": [a], "adam": True, "lr": 0.03}, {"params": [b]}]
    alike = ta.Penalty(lambda a, b: a - b, ta.L1(0.5), params=[a, b])
    optimizer = ta.APDA(groups, penalties=[alike])
    run(optimizer, lambda: ((a - 1).square() + (b - 3).square()).sum() / 2, 400)
    torch.testing.assert_close([a.mean().item(), b.mean().item()], [1.5, 2.5], atol=0.02, rtol=0)


@pytest.mark.parametrize("options", [{"adam": True, "lr": 0.01}, {"stochastic": True}])
def test_a_replaced_tensor_that_keeps_its_state_keeps_its_steps(options):
    def ends(replaces):
        xs = [start_at(blocky(6)), start_at(blocky(5))]
        optimizer = ta.APDA(xs, regularizer=ta.L1(0.01), **options)

        def edit(step):
            if step == 10 and replaces:
                state = optimizer.state.pop(xs[0])
                xs[0] = optimizer.param_groups[0]["params"][0] = start_at(xs[0])
                optimizer.state[xs[0]] = {key: x.clone() for key, x in state.items()}

        noisy_steps(optimizer, xs, range(20), edit)
        return xs

    assert_identical(ends(True), ends(False))


@pytest.mark.parametrize("weight", [1e-4, 30.0])
def test_a_ridge_on_minibatches_takes_the_same_steps_on_the_kernels(weight):
    def ends(fused):
        xs = [start_at(blocky(*shape).float()) for shape in [(3,), (4, 5), (100, 90)]]
        optimizer = ta.APDA(xs, None, ta.SquaredL2(weight), stochastic=True, fused=fused)
        noisy_steps(optimizer, xs, range(5))
        return xs, optimizer.duals

    torch.testing.assert_close(ends(None), ends(False), atol=1e-4, rtol=1e-3)


def test_adams_options_are_reported_if_they_are_written_into_another_group():
    x = start_at(blocky(3))
    optimizer = ta.APDA([x], stochastic=True)
    optimizer.param_groups[0]["weight_decay"] = 0.1
    with pytest.warns(UserWarning, match="'weight_decay' is ignored") as caught:
        run(optimizer, x.sum, 3)
    assert len(caught) == 1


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
