import copy
import functools
import io
import os
import pickle
import subprocess
import sys

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

import torch_apda as ta
from checkpoint_cases import (
    DATA,
    FIXTURES,
    MODES,
    REFUSED,
    SETTINGS,
    deblurring,
    every_kind_of_state,
    in_mode,
    on_kinks,
    restoration,
    set_up,
)
from support import ADAPTIVE, OPTIMIZERS, assert_identical, run, snapshot, start_at, weighted_fit


def through_a_file(state_dict):
    file = io.BytesIO()
    torch.save(state_dict, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("name", SETTINGS)
def test_resumes_bit_for_bit_from_any_step(kind, name):
    x, optimizer, loss = set_up(kind, name)
    saved = {}
    for step in range(9):
        saved[step] = x.detach().clone(), optimizer.state_dict()
        run(optimizer, loss, 1)
    for step in (0, 1, 2, 6, 7):
        x, resumed, loss = set_up(kind, name)
        run(resumed, loss, step % 2)  # loading into a used optimizer must work too
        resumed.load_state_dict(through_a_file(saved[step][1]))
        x.data.copy_(saved[step][0])
        run(resumed, loss, 9 - step)
        assert_identical(snapshot(resumed), snapshot(optimizer))


@pytest.mark.parametrize(
    ("constraint", "dtype"),
    [
        (ta.Simplex(0), torch.float32),
        (ta.Shifted(ta.Simplex(1), 0.1), torch.float64),
        (ta.Simplex(1), torch.bfloat16),
        (ta.L1Ball(0.7, 1), torch.float32),
        (ta.Ball(0.3, 0), torch.float32),
        (ta.Ball(0.1, ()), torch.complex64),
    ],
    ids=repr,
)
def test_building_an_optimizer_does_not_round_a_projected_point_again(constraint, dtype):
    def built(start):
        x = start_at(start)
        optimizer = ta.AcceleratedAPDA([x], ta.TV(0.01), constraint=constraint)
        return x, optimizer, lambda: weighted_fit(DATA)(x)

    x, optimizer, loss = built(DATA.to(dtype))
    for _ in range(10):
        twin, resumed, twins_loss = built(x)
        resumed.load_state_dict(optimizer.state_dict())
        run(optimizer, loss, 1)
        run(resumed, twins_loss, 1)
        assert torch.equal(twin, x)


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("fused", [True, False])
def test_moves_between_fused_and_plain_and_between_precisions(kind, fused):
    x, optimizer, loss = set_up(kind, fused=fused)
    run(optimizer, loss, 4)
    other = start_at(x.double())
    moved = kind([other], ta.TV(0.1), fused=not fused)
    moved.load_state_dict(optimizer.state_dict())
    run(optimizer, loss, 3)
    run(moved, lambda: weighted_fit(DATA / 2)(other), 3)
    assert moved.fused != fused
    torch.testing.assert_close(other.float(), x, atol=1e-4, rtol=0)


def test_neither_saving_nor_loading_aliases():
    _, optimizer, loss = set_up(ta.APDA)
    run(optimizer, loss, 3)
    saved = optimizer.state_dict()
    kept = copy.deepcopy(saved)
    optimizer.load_state_dict(saved)
    run(optimizer, loss, 10)
    assert_identical(saved, kept)


def test_options_are_restored_and_hooks_run():
    _, source, loss = set_up(ta.APDA, beta=3.0, rule="paper", lr=0.5)
    run(source, loss, 3)
    source.register_state_dict_post_hook(lambda _, saved: saved | {"note": 1})
    _, target, _ = set_up(ta.APDA)
    seen = []
    target.register_load_state_dict_pre_hook(lambda _, saved: seen.append(saved["note"]))
    target.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded.steps))
    target.load_state_dict(source.state_dict())
    assert seen == [1, 3]
    assert [target.param_groups[0][key] for key in ("beta", "rule", "lr")] == [3.0, "paper", 0.5]


@pytest.mark.parametrize("message", REFUSED)
def test_a_refused_checkpoint_changes_nothing(message):
    _, optimizer, loss = set_up(ta.APDA)
    run(optimizer, loss, 3)
    before = snapshot(optimizer)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(REFUSED[message]())
    assert_identical(snapshot(optimizer), before)


@pytest.mark.slow
def test_loading_does_not_depend_on_the_hash_seed():
    script = "import checkpoint_cases; checkpoint_cases.print_what_loading_gives()"
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "04"
    )
    assert first.count(b"Nothing was changed") == len(REFUSED)
    assert first == second


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("name", ["tv", "tgv in a box", "sparse"])
def test_copies_carry_on_independently(kind, duplicate, name):
    x, optimizer, loss = set_up(kind, name)
    run(optimizer, loss, 4)
    twin_x, twin = duplicate((x, optimizer))
    run(optimizer, loss, 5)
    run(twin, lambda: weighted_fit(DATA / 2)(twin_x), 5)
    assert_identical(snapshot(twin), snapshot(optimizer))


@pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)")
@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.parametrize("steps", [0, 7])
def test_distributed_checkpoint(kind, flatten, steps, tmp_path):
    inputs = torch.randn(9, 4)
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)

    def fresh(seed):
        torch.manual_seed(seed)
        model = torch.nn.Sequential(torch.nn.Linear(4, 3), torch.nn.Linear(3, 2))
        model[0].bias.requires_grad_(False)
        optimizer = kind(model.parameters(), None, ta.L1(0.01))
        return model, optimizer, lambda: (model(inputs) - 1).square().mean()

    def state(model, optimizer):
        before = copy.deepcopy(model.state_dict())
        both = get_state_dict(model, optimizer, options=options)
        assert_identical(model.state_dict(), before)
        return dict(zip(("model_state_dict", "optim_state_dict"), both, strict=True))

    model, optimizer, loss = fresh(0)
    run(optimizer, loss, steps)
    dcp.save(state(model, optimizer), checkpoint_id=tmp_path)
    run(optimizer, loss, 8)

    model, resumed, loss = fresh(1)
    loaded = state(model, resumed)
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_state_dict(model, resumed, **loaded, options=options)
    run(resumed, loss, 8)
    assert_identical(snapshot(resumed), snapshot(optimizer))


def test_a_parameter_thawed_before_saving_loads_while_frozen():
    source = ta.APDA([start_at(DATA), start_at(DATA)], ta.TV(0.1))
    run(source, lambda: sum(x.square().sum() for x in source.param_groups[0]["params"]), 3)
    target = ta.APDA([start_at(DATA), DATA.clone()], ta.TV(0.1))
    target.load_state_dict(source.state_dict())
    assert_identical(target.duals, source.duals)


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize(
    "fixture", sorted(FIXTURES.glob("format_*.pt")), ids=lambda path: path.stem
)
def test_every_released_format_loads_whole(kind, fixture):
    saved = torch.load(fixture, weights_only=True)[kind.__name__]
    xs, optimizer, loss = every_kind_of_state(kind)
    optimizer.load_state_dict(saved["optimizer"])
    tensors = {
        index: {key: entry for key, entry in entries.items() if torch.is_tensor(entry)}
        for index, entries in saved["optimizer"]["state"].items()
    }
    assert_identical(optimizer.state_dict()["state"], tensors)
    assert optimizer.steps == 7
    for x, values in zip(xs, saved["parameters"], strict=True):
        x.data.copy_(values)
    run(optimizer, loss, 1)
    # Another release's AcceleratedAPDA measures the curvature afresh, with one very short step.
    expected = saved["parameters"][0] if kind is ta.AcceleratedAPDA else saved["next"]
    distance = min((xs[0] - each).abs().max() for each in (expected, saved["next"]))
    assert distance < 1e-3


def test_the_current_format_has_a_fixture():
    version = set_up(ta.APDA)[1].state_dict()["format_version"]
    assert (FIXTURES / f"format_{version}.pt").exists()


@pytest.fixture(scope="module")
def least():
    """The least value of the problem that every mode solves."""
    torch.set_num_threads(1)
    return ta.solve(*in_mode("default")[1:]).history[-1].objective


@pytest.mark.parametrize("name", MODES)
@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("modes_*.pt")), ids=lambda path: path.stem)
def test_every_released_mode_carries_on_to_the_minimiser(name, fixture, least):
    saved = torch.load(fixture, weights_only=True)[name]
    xs, optimizer, loss = in_mode(name)
    optimizer.load_state_dict(saved["optimizer"])
    assert_identical(optimizer.duals, saved["duals"])
    for x, values in zip(xs, saved["parameters"], strict=True):
        x.data.copy_(values)
    ta.solve(optimizer, loss, tol=0, max_steps=3)
    if "paper" in name:
        torch.testing.assert_close([x.detach() for x in xs], saved["next"], atol=1e-12, rtol=0)
    ta.solve(optimizer, loss, tol=0, max_steps=300)
    assert loss().item() + optimizer.penalty() == pytest.approx(least, rel=5e-3)


@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("kinks_*.pt")), ids=lambda path: path.stem)
def test_a_run_on_kinks_carries_on_from_where_it_was(fixture):
    saved = torch.load(fixture, weights_only=True)
    x, optimizer, loss = on_kinks()
    optimizer.load_state_dict(saved["optimizer"])
    x.data.copy_(saved["parameter"])
    assert "origin" in optimizer.state[x]
    first = loss().item() + optimizer.penalty()
    for _ in range(300):
        run(optimizer, loss, 1)
        assert loss().item() + optimizer.penalty() < 1.5 * first
    assert loss().item() + optimizer.penalty() == pytest.approx(ta.TV(0.1)(DATA).item(), rel=5e-3)


def saved_runs():
    kinds = {kind.__name__: kind for kind in OPTIMIZERS}
    makers = {
        "format": lambda name: every_kind_of_state(kinds[name]),
        "modes": in_mode,
        "restorations": restoration,
        "deblurring": deblurring,
        "kinks": lambda _: on_kinks(),
    }
    for path in sorted(FIXTURES.glob("*.pt")):
        stem, runs = path.stem.split("_")[0], torch.load(path, weights_only=True)
        for name, saved in ({"tv": runs} if stem == "kinks" else runs).items():
            marks = [pytest.mark.slow] * (stem != "restorations")
            make = functools.partial(makers[stem], name)
            yield pytest.param(make, saved, id=f"{path.stem}-{name}", marks=marks)


@pytest.mark.parametrize(("make", "saved"), list(saved_runs()))
def test_every_saved_run_carries_on_as_well_as_a_new_optimizer(make, saved):
    def objectives(is_loaded):
        _, optimizer, loss = make()
        if is_loaded:
            optimizer.load_state_dict(saved["optimizer"])
        xs = [x for group in optimizer.param_groups for x in group["params"]]
        for x, values in zip(xs, saved.get("parameters") or [saved["parameter"]], strict=True):
            x.data.copy_(values)
        found = [loss().item() + optimizer.penalty()]
        for _ in range(100):
            optimizer.step(lambda: optimizer.zero_grad() or loss().backward())
            found.append(loss().item() + optimizer.penalty())
        return found

    resumed, new = objectives(True), objectives(False)
    assert max(resumed) < 1.1 * resumed[0]  # momentum may carry it up a little
    assert resumed[-1] < 1.01 * new[-1]


@pytest.mark.parametrize("name", ["free", "box"])
def test_a_run_with_a_spectrum_of_format_3_is_soon_solved(name):
    saved = torch.load(FIXTURES / "deblurring_3.pt", weights_only=True)[name]
    assert "spectrum" in saved["optimizer"]["param_groups"][0]["progress"][0]
    (x,), optimizer, loss = deblurring(name)
    optimizer.load_state_dict(saved["optimizer"])
    x.data.copy_(saved["parameters"][0])
    optimizer.param_groups[0]["gradient_cost"] = "high"  # so that steps are the measure
    assert ta.solve(optimizer, loss, max_steps=60).converged


def test_a_run_that_accumulates_outside_its_closure_resumes_from_any_step():
    stiffness = torch.logspace(0, 3, 7)

    def step(x, optimizer):
        def micro_batch():
            (stiffness * (x - DATA / 2).square()).sum().backward()

        optimizer.zero_grad()
        micro_batch()
        optimizer.step(micro_batch)

    x, optimizer, _ = set_up(ta.AcceleratedAPDA)
    probes = 0
    for _ in range(30):
        probes += "earlier" in optimizer.state[x]
        twin, resumed, _ = set_up(ta.AcceleratedAPDA, start=x)
        resumed.load_state_dict(optimizer.state_dict())
        step(x, optimizer)
        step(twin, resumed)
        assert torch.equal(twin, x)
    assert probes
