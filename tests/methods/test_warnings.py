"""A run that learns nothing, or has gone wrong, says so once."""

import warnings

import pytest
import torch
from torch.optim import lr_scheduler

import torch_apda as ta
from support import run, start_at

SCHEDULES = {
    "left over": (1e-3, None, True),
    "absolute warm-up": (3e-4, lambda o: lr_scheduler.LinearLR(o, 0.01, total_iters=20), True),
    "absolute cycle": (
        1.0,
        lambda o: lr_scheduler.OneCycleLR(o, 1e-2, 150, cycle_momentum=False),
        True,
    ),
    "absolute lambda": (1.0, lambda o: lr_scheduler.LambdaLR(o, lambda k: 1e-3 * 0.99**k), True),
    "default": (1.0, None, False),
    "long warm-up": (1.0, lambda o: lr_scheduler.LambdaLR(o, lambda k: k / 10_000), False),
    "held warm-up": (1.0, lambda o: lr_scheduler.ConstantLR(o, 0.01, 120), False),
    "decay": (1.0, lambda o: lr_scheduler.ExponentialLR(o, 0.8), False),
}


def messages(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return [str(warning.message) for warning in caught if warning.category is RuntimeWarning]


@pytest.mark.parametrize("stochastic", [False, True])
@pytest.mark.parametrize("name", SCHEDULES)
def test_a_rate_meant_for_adam_is_pointed_out(name, stochastic):
    (rate, make_scheduler, warns), x = SCHEDULES[name], start_at(torch.randn(5))
    optimizer = ta.AcceleratedAPDA([x], ta.TV(0.1, 1), lr=rate, stochastic=stochastic)
    scheduler = make_scheduler and make_scheduler(optimizer)

    def train():
        for _ in range(140):
            x.grad = x.detach() - 1
            optimizer.step()
            if scheduler:
                scheduler.step()

    assert ["Leave lr at 1" in message for message in messages(train)] == [True] * warns
    assert x.isfinite().all()


@pytest.mark.parametrize("symptom", ["has vanished", "has risen"])
def test_a_run_that_has_gone_wrong_says_what_to_do(symptom):
    xs = [start_at(torch.ones(5)), start_at(torch.ones(3))]
    optimizer = ta.APDA(xs, stochastic=True)

    def closure():
        is_late = optimizer.steps > 20
        for x in xs:
            x.grad = torch.randn_like(x)
        xs[1].grad *= not (is_late and symptom == "has vanished")
        return 10.0 if is_late and symptom == "has risen" else 1.0

    (message,) = messages(lambda: [optimizer.step(closure) for _ in range(300)])
    assert symptom in message
    assert "lr=0.1" in message


def test_a_warning_names_the_users_line_and_group():
    x = torch.nn.Parameter(torch.ones(3))
    optimizer = ta.APDA([{"params": [x], "name": "head"}], lr=1e-3)
    torch.optim.lr_scheduler.ConstantLR(optimizer, 1.0)  # it wraps the step
    with pytest.warns(RuntimeWarning, match="group 'head'") as caught:
        run(optimizer, lambda: x.cosh().sum(), 60)
    assert [warning.filename for warning in caught] == [run.__code__.co_filename]


def test_a_message_names_the_parameter():
    model = torch.nn.Linear(2, 3)
    optimizer = ta.APDA(model.named_parameters())
    with pytest.raises(FloatingPointError, match=r"parameter 'bias'"):
        optimizer.step(lambda: (model.weight.sum() + torch.nan * model.bias.sum()).backward())
