"""The format against the classes, and against the routes of torch.distributed.checkpoint."""

import json
import shutil

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

import torch_apda as ta
from checkpoint_cases import FIXTURES
from support import assert_identical, run, snapshot
from torch_apda._methods.adam.minibatch import Minibatch
from torch_apda._methods.adaptive import Adaptive
from torch_apda._methods.fixed import FixedMomentum
from torch_apda._methods.primal_dual import Unassisted
from torch_apda._methods.quasi_newton import QuasiNewton
from torch_apda._problem.block import History
from torch_apda._problem.progress import Progress
from torch_apda.optim._checkpoints import format
from torch_apda.optim._checkpoints.format import LASTING_SCALARS, Caller, decode, encode

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)")
FULL = StateDictOptions(full_state_dict=True)
# The directory fixtures were saved from the first two, after 20 steps.
KINDS = {
    "paper": (ta.APDA, {"rule": "paper", "beta": 3.0}),
    "accelerated": (ta.AcceleratedAPDA, {}),
    "minibatches": (ta.APDA, {"stochastic": True}),
}


def set_up(name):
    kind, options = KINDS[name]
    model = torch.nn.ParameterDict({"x": torch.zeros(4, 5, dtype=torch.float64)})
    target = torch.arange(20.0, dtype=torch.float64).view(4, 5).sin()
    stiffness = torch.logspace(0, 3, 5, dtype=torch.float64)
    optimizer = kind(model.parameters(), ta.TV(0.1), **options)
    return model, optimizer, lambda: (stiffness * (model["x"] - target).square()).sum()


@pytest.mark.parametrize("name", KINDS)
def test_a_full_state_dict_resumes_from_any_step_into_any_optimizer(name):
    model, optimizer, loss = set_up(name)
    saved = []
    for _ in range(45):
        saved.append(
            (model["x"].detach().clone(), get_optimizer_state_dict(model, optimizer, options=FULL))
        )
        run(optimizer, loss, 1)
    expected = snapshot(optimizer)
    for step in (0, 1, 5, 20, 34, 36, 40):  # the optimizer is a used one, with buffers on demand
        set_optimizer_state_dict(model, optimizer, saved[step][1], options=FULL)
        model["x"].data.copy_(saved[step][0])
        run(optimizer, loss, 45 - step)
        assert_identical(snapshot(optimizer), expected)


def carries_on(name, saved, load):
    model, optimizer, loss = set_up(name)
    model.load_state_dict(saved["model"])
    load(model, optimizer, saved["optimizer"])
    assert optimizer.steps == 20
    assert_identical(optimizer.duals, [saved["optimizer"]["state"]["x"]["penalty0_term0_dual0"]])
    for _ in range(3):  # with a closure, probes take no step of their own
        optimizer.step(lambda: optimizer.zero_grad() or loss().backward())
    optimizer.train()
    if name == "paper":
        torch.testing.assert_close(model["x"].detach(), saved["next"], atol=1e-12, rtol=0)
    else:  # the default steps measure the loss afresh, so they take another path
        assert_finds_the_minimiser(model, optimizer, loss)


def assert_finds_the_minimiser(model, optimizer, loss):
    reference, *unbroken = set_up("accelerated")
    for pair in (unbroken, (optimizer, loss)):
        assert ta.solve(*pair, tol=1e-5).converged
    torch.testing.assert_close(model["x"], reference["x"], atol=1e-3, rtol=0)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", ["paper", "accelerated"])
def test_an_old_directory_loads_directly(name, version, tmp_path):
    shutil.unpack_archive(FIXTURES / f"directory_{version}.zip", tmp_path)
    model, optimizer, _ = set_up(name)
    saved = {"model": model.state_dict(), "next": model["x"].detach().clone()}
    saved["optimizer"] = get_optimizer_state_dict(model, optimizer)
    dcp.load({name: saved}, checkpoint_id=tmp_path)
    carries_on(name, saved, set_optimizer_state_dict)


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("name", ["paper", "accelerated"])
def test_an_old_directory_loads_once_it_is_a_file(name, version, tmp_path):
    shutil.unpack_archive(FIXTURES / f"directory_{version}.zip", tmp_path)
    dcp_to_torch_save(tmp_path, tmp_path / "file.pt")
    saved = torch.load(tmp_path / "file.pt", weights_only=True)[name]
    carries_on(name, saved, set_optimizer_state_dict)
    carries_on(name, saved, lambda _, optimizer, state: optimizer.load_state_dict(state))
    if version == 3:
        carries_on(name, saved, lambda *parts: set_optimizer_state_dict(*parts, options=FULL))


def test_a_scalar_that_was_not_saved_keeps_its_default():
    _, optimizer, loss = set_up("accelerated")
    run(optimizer, loss, 3)
    saved = optimizer.state_dict()
    text, *pieces = saved["param_groups"][0]["progress"]
    record = json.loads(text)
    del record["scalars"]["progress.smoothness"]
    saved["param_groups"][0]["progress"] = json.dumps(record), *pieces
    optimizer.load_state_dict(saved)
    assert (optimizer.steps, optimizer.smoothness) == (3, 0.0)


def test_a_directory_names_no_device(tmp_path, monkeypatch):
    """Only what is pickled has one, and that is loaded with no `map_location`."""

    class OnAnotherDevice(dcp.DefaultSavePlanner):
        def transform_object(self, item, value):
            with monkeypatch.context() as patch:
                patch.setattr(torch.serialization, "location_tag", lambda _: "cuda:99")
                return super().transform_object(item, value)

    model, optimizer, loss = set_up("accelerated")
    while "earlier" not in optimizer.state[model["x"]]:  # a buffer on demand
        assert optimizer.steps < 1000
        run(optimizer, loss, 1)
    saved = get_optimizer_state_dict(model, optimizer)
    dcp.save(saved, checkpoint_id=tmp_path, planner=OnAnotherDevice())
    loaded = get_optimizer_state_dict(*set_up("accelerated")[:2])
    dcp.load(loaded, checkpoint_id=tmp_path)
    assert_identical(loaded, saved)


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_new_optimizer_resumes_after_its_parameters_are_swapped(device):
    """As Accelerate does for FSDP2, having first moved the state to its device."""

    def fresh():
        model, _, loss = set_up("accelerated")
        first = torch.nn.Parameter(torch.zeros(4, 5, dtype=torch.float64, device=device))
        optimizer = ta.AcceleratedAPDA([first], ta.TV(0.1), constraint=ta.Box(-0.5, 0.5))
        saved = optimizer.state_dict()
        saved["state"][0] = {key: x.cpu() for key, x in saved["state"][0].items()}
        optimizer.load_state_dict(saved)
        optimizer.param_groups[0]["params"] = list(model.parameters())
        return model, optimizer, loss

    model, optimizer, loss = fresh()
    run(optimizer, loss, 20)
    twin, resumed, twins_loss = fresh()
    twin.load_state_dict(model.state_dict())
    saved = get_optimizer_state_dict(model, optimizer)
    assert (
        get_optimizer_state_dict(twin, resumed)["state"]["x"].keys() == saved["state"]["x"].keys()
    )
    set_optimizer_state_dict(twin, resumed, saved)
    run(optimizer, loss, 5)
    run(resumed, twins_loss, 5)
    assert_identical(snapshot(resumed), snapshot(optimizer))


def test_every_name_in_the_format_is_that_of_a_field():
    """Renaming one needs a migration. Any other field may come and go."""
    steppers = Adaptive(QuasiNewton()), Unassisted(), Minibatch(), FixedMomentum()
    known = {key for key, *_ in format.places(Progress(), Caller(), History(), *steppers)}
    assert known.issuperset(LASTING_SCALARS)


@pytest.mark.parametrize("name", KINDS)
def test_what_another_writer_has_measured_is_never_read(name):
    model, optimizer, loss = set_up(name)
    run(optimizer, loss, 20)
    saved = optimizer.state_dict()
    contents = decode(saved["param_groups"][0]["progress"])
    contents.scalars.update(dict.fromkeys(contents.scalars.keys() - {*LASTING_SCALARS}, "other"))
    contents.buffers[0].update(metric=torch.zeros(4, 5), since_deleted=torch.ones(3))
    saved["param_groups"][0]["progress"] = encode(contents)
    saved["state"][0]["since_idle"] = torch.ones(4, 5)

    twin, resumed, twins_loss = set_up(name)
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(saved)
    assert_identical((resumed.steps, resumed.duals), (20, optimizer.duals))
    if name == "accelerated":
        assert_finds_the_minimiser(twin, resumed, twins_loss)
    else:
        run(optimizer, loss, 60)
        run(resumed, twins_loss, 60)
        assert torch.equal(twin["x"], model["x"])
