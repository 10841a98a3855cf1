"""Small models of the kinds that long steps wreck, or short ones never fit, at the defaults."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_apda as ta
from support import ADAPTIVE, blocky, run, start_at
from torch_apda._methods.adam import kinked

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
each_adaptive = pytest.mark.parametrize("kind", ADAPTIVE)


def closure_of(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    return closure


def test_a_minibatch_step_is_nesterov_adam_with_the_length_that_it_reports():
    x, mean, square, mean_square = start_at(blocky(5, 6)), 0.0, 0.0, 0.0
    optimizer = ta.APDA([x], stochastic=True)
    for step in range(1, 30):
        gradient, before = x.detach() - 1 + torch.randn_like(x), x.detach().clone()
        x.grad = gradient
        optimizer.step()
        mean, square = 0.9 * mean + 0.1 * gradient, 0.95 * square + 0.05 * gradient**2
        direction = 0.9 * mean / (1 - 0.9**step) + 0.1 * gradient
        mean_square = square / (1 - 0.95**step)
        expected = (
            before - optimizer.tau * direction / (mean_square + 0.05 * mean_square.mean()).sqrt()
        )
        torch.testing.assert_close(x.detach(), expected)


@each_adaptive
@pytest.mark.parametrize("first_rate", [0.0, 2e-4])
def test_a_small_tensor_is_not_thrown_on_a_large_ones_account(kind, first_rate):
    times = torch.tensor([300.0, 1000, 4000]).view(3, 1, 1)
    amount, rate = 3000 + 4000 * blocky(8, 8).float(), 3e-4 + 3e-4 * blocky(8, 8, seed=1).float()
    seen = amount * (-rate * times).exp()
    xs = [start_at(seen[0]), start_at(torch.full_like(rate, first_rate))]
    run(kind(xs), lambda: (xs[0] * (-xs[1] * times).exp() - seen).square().mean(), 400)
    torch.testing.assert_close(xs[1].detach(), rate, atol=2e-5, rtol=0)


def test_probes_leave_the_flat_tail_of_a_softmax_in_range():
    target, logits = torch.tensor([0.7, 0.2, 0.1, 0, 0, 0]), start_at(torch.linspace(0, -25, 6))
    optimizer = ta.AcceleratedAPDA([logits])
    for _ in range(400):
        run(optimizer, lambda: (logits.softmax(0) - target).square().sum(), 1)
        assert logits.abs().max() < 100
    optimizer.eval()
    torch.testing.assert_close(logits.detach().softmax(0), target, atol=1e-2, rtol=0)


@pytest.mark.parametrize("seed", range(3))
def test_a_sigmoid_survives_while_darker_is_better(seed):
    """The opacity starts near zero on a white ground, so colours can only help by darkening."""
    torch.manual_seed(seed)
    inputs = torch.randn(512, 4)
    colours = 0.45 + 0.25 * inputs[:, :3].tanh()
    first, second = (start_at(0.1 * torch.randn(24)) for _ in range(2))
    shader = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 3), nn.Sigmoid())

    def loss(rows):
        opacity = (first @ second - 12).sigmoid()
        return F.mse_loss(1 + opacity * (shader(inputs[rows]) - 1), colours[rows])

    optimizer = ta.AcceleratedAPDA([first, second, *shader.parameters()], stochastic=True)
    run(optimizer, lambda: loss(torch.randint(512, (32,))), 300)
    assert loss(slice(None)) < colours.var() / 20


@pytest.mark.slow
def test_steps_do_not_run_away_once_the_loss_is_zero():
    inputs, model = (
        torch.randn(128, 8),
        nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 1)),
    )
    optimizer, lengths = ta.APDA(model.parameters(), stochastic=True), []

    def loss():
        batch = inputs[torch.randint(128, (32,))]
        return F.softplus(-batch[:, 0].sign() * model(batch)[:, 0]).mean()

    for _ in range(6):
        run(optimizer, loss, 250)
        lengths.append(optimizer.tau)
    assert max(lengths) < 2 * lengths[0]
    assert torch.equal(model(inputs)[:, 0].sign(), inputs[:, 0].sign())


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-2, 1.0, 1e2])
@pytest.mark.parametrize("start", [0.0, 1e-3])
def test_a_table_of_seldom_seen_rows_is_learnt_in_any_units(unit, start):
    truth, table = unit * torch.randn(400, 2), start_at(unit * start * torch.randn(400, 2))

    def loss():
        rows = torch.randint(400, (16,))
        return F.mse_loss(table[rows], truth[rows] + 0.1 * unit * torch.randn(16, 2))

    run(ta.APDA([table], stochastic=True), loss, 900)
    assert F.mse_loss(table, truth) < (0.1 * unit) ** 2


def test_a_short_schedule_ends_near_tuned_adam():
    inputs = torch.randn(512, 6)
    targets = inputs[:, :3].abs().sum(1, keepdim=True) + 0.3 * torch.randn(512, 1)

    def final_loss(make):
        torch.manual_seed(1)
        model = nn.Sequential(nn.Linear(6, 24), nn.ReLU(), nn.Linear(24, 1))
        optimizer = make(model.parameters())
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 160)
        for rows in torch.randint(512, (160, 32)):
            run(optimizer, lambda rows=rows: F.mse_loss(model(inputs[rows]), targets[rows]), 1)
            scheduler.step()
        return F.mse_loss(model(inputs), targets).item()

    adam = min(final_loss(lambda x, lr=lr: torch.optim.Adam(x, lr)) for lr in (0.01, 0.03, 0.1))
    assert final_loss(lambda x: ta.APDA(x, stochastic=True)) < 1.1 * adam


@each_adaptive
@pytest.mark.parametrize("start", ["noise", "picture"])
def test_with_a_closure_the_parameters_never_stay_above_their_best(kind, start):
    data = blocky(16, 16)
    x = start_at(torch.randn_like(data) if start == "noise" else data / 2)
    optimizer, objectives = kind([x], ta.TV(0.1)), []

    def loss():
        return (x - data).abs().sum()

    for _ in range(150):
        optimizer.step(closure_of(optimizer, loss))
        objectives.append(loss().item() + optimizer.penalty())
    for step in range(45, 149):  # a point is judged by the step after it
        assert min(objectives[step : step + 2]) <= 1.05 * min(objectives[:step])
    assert objectives[-1] < 1.02 * ta.TV(0.1)(data)


def test_long_steps_from_noise_go_on_only_while_they_travel(monkeypatch):
    def objectives():
        torch.manual_seed(0)
        layers = [nn.Conv2d(*pair, 3, padding=1) for pair in [(1, 16), (16, 32), (32, 32)]]
        for layer in layers:
            nn.init.kaiming_normal_(layer.weight.requires_grad_(False))
        pool = nn.ReLU(), nn.MaxPool2d(2)
        features = nn.Sequential(layers[0], *pool, layers[1], *pool, layers[2], pool[0])
        data = blocky(1, 24, 24, dtype=torch.float32)
        wanted = features(4 * data - 2).detach()
        for loss, weight in (
            (lambda x: (features(4 * x - 2) - wanted).square().mean(), 5e-4),
            (lambda x: (x - data).abs().sum(), 0.1),
        ):
            x = start_at(0.5 + 0.05 * torch.randn_like(data))
            optimizer = ta.APDA([x], ta.TV(weight))
            run(optimizer, lambda x=x, loss=loss: loss(x), 150)
            yield loss(x).item() + optimizer.penalty()

    inversion, convex = objectives()
    monkeypatch.setattr(kinked, "_MOST_LONG_STEPS", kinked._LEAST_LONG_STEPS)
    brief_inversion, brief_convex = objectives()
    assert inversion < 0.95 * brief_inversion
    assert convex == brief_convex


def test_going_back_spares_values_that_the_user_has_set():
    x = start_at(blocky(8, 8))
    optimizer = ta.APDA([x], ta.TV(0.1))
    closure = closure_of(optimizer, lambda: (x - 1).abs().sum() + (x - 2).abs().sum() / 2)
    for _ in range(80):
        optimizer.step(closure)
    x.data.fill_(50.0)
    optimizer.step(closure)
    assert x.min() > 45


@pytest.mark.parametrize(
    ("parts", "copies"), [({}, 4), ({"regularizer": ta.L1(0.1)}, 5), ({"operator": ta.TV(0.1)}, 6)]
)
@each_adaptive
def test_the_state_of_a_minibatch_step(kind, parts, copies):
    x = start_at(blocky(6, 7))
    optimizer = kind([x], **parts, stochastic=True)
    run(optimizer, lambda: x.square().sum(), 3)
    assert sum(entry.numel() for entry in optimizer.state[x].values()) == copies * x.numel()


def kinked_network(with_closure, steps=200, returned=lambda loss: loss):
    torch.manual_seed(0)
    inputs, model = torch.randn(48, 3), nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 1))
    optimizer = ta.AcceleratedAPDA(model.parameters(), history_size=0)
    closure = closure_of(optimizer, lambda: F.l1_loss(model(inputs), inputs.prod(1, True)))
    for _ in range(steps):
        optimizer.step(lambda: returned(closure())) if with_closure else (
            closure(),
            optimizer.step(),
        )
    return closure().item()


def test_a_closure_costs_no_progress():
    assert kinked_network(True) < 1.1 * kinked_network(False)


def test_a_closure_that_returns_a_score_is_found_out():
    with pytest.warns(RuntimeWarning, match="Return the loss"):
        loss = kinked_network(True, 600, lambda loss: -10 * loss.log10())
    assert loss < 1.3 * kinked_network(False)


def test_a_tensor_that_was_frozen_is_not_sent_back_to_a_point_that_it_never_had():
    xs, scale = [start_at(blocky(9)), start_at(torch.full((3,), 4.0, dtype=torch.float64))], [1.0]
    optimizer = ta.APDA([{"params": [x]} for x in xs])
    closure = closure_of(
        optimizer, lambda: scale[0] * (1 + (xs[0] - 1).abs().sum() + (xs[1] - 4.1).abs().sum())
    )
    for step in range(160):
        optimizer.param_groups[1]["lr"] = float(not 0 < step < 100)
        scale[0] = 1.0 if step < 100 else 2.0
        optimizer.step(closure)
        assert (xs[1] - 4).abs().max() < 1


def test_a_term_that_is_switched_on_does_not_freeze_other_tensors():
    goal, xs = torch.randn(50), [start_at(0.1 * torch.randn(50)), start_at(torch.randn(5))]
    optimizer = ta.APDA(xs, stochastic=True)

    def loss():
        weight = 1e3 if optimizer.steps > 5 else 1.0
        return F.mse_loss(xs[0], goal + 0.1 * torch.randn(50)) + weight * F.mse_loss(
            xs[1], torch.randn(5)
        )

    run(optimizer, loss, 200)
    assert F.mse_loss(xs[0], goal) < 0.02


def test_a_zero_bias_that_the_loss_ignores_does_not_run_away():
    x, idle = start_at(torch.randn(20)), start_at(torch.zeros(4))
    run(
        ta.APDA([x, idle], stochastic=True),
        lambda: F.mse_loss(x, torch.randn(20)) + 1e-9 * idle.sum(),
        400,
    )
    assert idle.abs().max() < 100


def test_a_tensor_put_in_before_others_does_not_take_their_step():
    xs = [start_at(torch.randn(5)), start_at(1000 * torch.randn(5))]
    optimizer = ta.APDA([{"params": [x]} for x in xs], stochastic=True)
    run(optimizer, lambda: sum((x - 1).square().sum() for x in xs), 20)
    xs.append(start_at(0.01 * torch.randn(5)))
    optimizer.param_groups[0]["params"].append(xs[2])
    run(optimizer, lambda: sum((x - 1).square().sum() for x in xs), 2)
    assert xs[2].abs().max() < 0.1


def test_a_networks_gains_and_small_embeddings_take_after_its_layers():
    layers = [start_at(0.1 * torch.randn(16, 16)) for _ in range(2)]
    gain, places = start_at(torch.ones(16)), start_at(0.002 * torch.randn(4, 16))
    in_other_units = start_at(0.002 * torch.randn(4, 16))
    groups = [{"params": [*layers, gain, places]}, {"params": [in_other_units]}]
    optimizer = ta.APDA(groups, stochastic=True)
    for step in range(12):
        before = [x.detach().clone() for x in (layers[0], gain, places, in_other_units)]
        layers[0].grad, layers[1].grad = torch.randn(2, 16, 16)
        gain.grad, (places.grad, in_other_units.grad) = torch.ones(16), torch.ones(2, 4, 16)
        optimizer.step()
        assert (gain - before[1]).abs().max() < 0.25 * layers[0].square().mean().sqrt()
        if not step:
            assert (places - before[2]).abs().mean() > 5e-4
            assert (in_other_units - before[3]).abs().mean() < 5e-5


def test_steps_that_have_overshot_do_not_shrink_to_nothing():
    x, target = start_at(torch.ones(8, 8)), 1e3
    optimizer = ta.APDA([x], stochastic=True)
    run(optimizer, lambda: F.l1_loss(x, target + torch.randn(8, 8)), 30)
    target = 1.0
    assert x.min() > 20
    run(optimizer, lambda: F.l1_loss(x, target + torch.randn(8, 8)), 300)
    assert (x - 1).abs().mean() < 1
