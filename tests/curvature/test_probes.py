"""Probes must not be mistaken for iterates."""

import pytest
import torch

import torch_apda as ta
from support import ADAPTIVE, assert_identical, blocky, closure_of, run, snapshot, start_at

DATA, STIFFNESS = blocky(8, 32), torch.logspace(0, 3, 32, dtype=torch.float64)
each_adaptive = pytest.mark.parametrize("kind", ADAPTIVE)


def set_up(kind):
    x = start_at(DATA / 2)
    return x, kind([x], ta.TV(0.1)), lambda: (STIFFNESS * (x - DATA).square()).sum()


def probed_iterate(optimizer, x):
    state = optimizer.state[x]
    return state["previous"].clone() if "earlier" in state else None


@each_adaptive
@pytest.mark.parametrize("weight", [0.1, 300.0])
def test_a_probe_in_a_plain_loop_is_within_a_percent_of_the_iterate(kind, weight):
    x = start_at(DATA / 2)
    optimizer, ratios = kind([x], ta.TV(weight)), []

    def loss():
        return (STIFFNESS * (x - DATA).square()).sum()

    for _ in range(45):
        run(optimizer, loss, 1)
        if probed_iterate(optimizer, x) is not None:
            seen = loss().item() + optimizer.penalty()
            optimizer.eval()
            ratios.append(seen / (loss().item() + optimizer.penalty()))
            optimizer.train()
    assert 0.99 < min(ratios) <= max(ratios) < 1.01


@each_adaptive
def test_with_a_closure_every_step_leaves_a_new_iterate(kind):
    (x, optimizer, loss), calls = set_up(kind), []

    def closure():
        calls.append(x.detach().clone())
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    for _ in range(45):
        left, expected, first = x.detach().clone(), loss(), len(calls)
        assert optimizer.step(closure) == expected
        assert torch.equal(calls[first], left)
        assert not torch.equal(x, left)
    assert optimizer.steps == 45 < len(calls)
    assert "metric" in optimizer.state[x]


def test_a_closure_that_fails_on_a_probe_leaves_the_iterate():
    (x, optimizer, loss), (y, unbroken, other_loss) = map(set_up, [ta.AcceleratedAPDA] * 2)
    failures = 0
    for _ in range(45):
        before, calls = x.detach().clone(), iter([closure_of(optimizer, loss)])
        try:
            optimizer.step(lambda calls=calls: next(calls)())
        except StopIteration:
            assert torch.equal(x, before)
            failures += 1
            optimizer.step(closure_of(optimizer, loss))
        unbroken.step(closure_of(unbroken, other_loss))
    assert failures
    assert torch.equal(x, y)


@each_adaptive
def test_eval_shows_the_iterate_and_train_carries_on_as_if_unseen(kind):
    (x, optimizer, loss), (_, unseen, other_loss), hidden = set_up(kind), set_up(kind), 0
    for _ in range(45):
        run(optimizer, loss, 1), run(unseen, other_loss, 1)
        shown, waiting = x.detach().clone(), probed_iterate(optimizer, x)
        optimizer.eval()
        assert torch.equal(x, shown if waiting is None else waiting)
        hidden += waiting is not None
        optimizer.train()
    assert 0 < hidden < 20
    assert_identical(snapshot(optimizer), snapshot(unseen))


@pytest.mark.parametrize("method", ["restart", "eval"])
def test_values_that_were_just_loaded_are_kept(method):
    for steps in range(1, 45, 2):
        x, optimizer, loss = set_up(ta.AcceleratedAPDA)
        run(optimizer, loss, steps)
        x.data.fill_(7.0)
        getattr(optimizer, method)()
        assert (x == 7).all()


@pytest.mark.parametrize("inside", [0.0, 0.5], ids=["none of it", "half of it"])
def test_a_closure_that_does_not_make_the_whole_gradient_is_probed_as_a_plain_loop(inside):
    (_, optimizer, loss), (_, plain, plain_loss) = set_up(ta.APDA), set_up(ta.APDA)
    for _ in range(45):
        optimizer.zero_grad()
        ((1 - inside) * loss()).backward()
        optimizer.step(lambda: (inside * loss()).backward() if inside else loss())
    run(plain, plain_loss, 45)
    torch.testing.assert_close(snapshot(optimizer)[0], snapshot(plain)[0])


def test_editing_one_small_tensor_leaves_no_probe_in_the_others():
    xs, seen = [start_at(DATA[0] / 2), start_at(DATA[1] / 2)], 0
    optimizer = ta.AcceleratedAPDA(xs)
    for _ in range(45):
        run(optimizer, lambda: sum((STIFFNESS * (x - 1).square()).sum() for x in xs), 1)
        if (waiting := probed_iterate(optimizer, xs[0])) is not None:
            xs[1].data.fill_(7.0)
            optimizer.eval()
            assert torch.equal(xs[0], waiting)
            assert (xs[1] == 7).all()
            seen += 1
            break
    assert seen


def test_an_edit_of_one_pixel_leaves_no_probe_in_the_others():
    x, optimizer, loss = set_up(ta.AcceleratedAPDA)
    while "earlier" not in optimizer.state[x]:
        assert optimizer.steps < 1000
        run(optimizer, loss, 1)
    waiting = optimizer.state[x]["previous"].flatten().clone()
    x.data.view(-1)[0] = waiting[0] = 7.0
    optimizer.eval()
    assert torch.equal(x.flatten(), waiting)


def test_a_box_that_is_tightened_during_probes_holds_after_each_step():
    for steps in range(1, 14):
        data, box = DATA, ta.Box(-1, 1)
        x = start_at(0 * data)
        optimizer = ta.AcceleratedAPDA([x], constraint=box)
        for step in range(steps + 6):
            box.high = 1 if step < steps else 0.01
            run(optimizer, lambda: (STIFFNESS * (x - data).square()).sum(), 1)  # noqa: B023
            assert x.max() <= box.high


def test_a_run_goes_on_if_eval_follows_every_step_and_train_never_does():
    data, stiffness = blocky(6, 7), torch.logspace(0, 3, 7)
    x = start_at(data / 2)
    optimizer = ta.AcceleratedAPDA([x])
    for _ in range(300):
        run(optimizer, lambda: (stiffness * (x - data).square()).sum(), 1)
        optimizer.eval()
    torch.testing.assert_close(x.detach(), data, atol=0.01, rtol=0)
