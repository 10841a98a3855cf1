"""What each release stored opens today, and what it documented still runs.

The quick tests read fixtures. The slow ones take each release from git, and save at every step.
"""

import functools
import io
import pickle
import re
import subprocess

import pytest
import torch

import history
from released_programs import RUNS, behaviour_of, model_with, take_step
from support import assert_identical

pytestmark = pytest.mark.filterwarnings("ignore")
fixture = functools.cache(history.fixture)
RECORDED_RUNS = [(k, name) for k in history.RELEASES for name in RUNS if RUNS[name].since <= k]


def resumed(name, save, loads=True):
    params, optimizer, loss = RUNS[name].set_up()
    with torch.no_grad():
        torch._foreach_copy_(params, save["params"])
    if loads:
        torch.save(save["optimizer"], file := io.BytesIO())
        optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return params, optimizer, loss


def check_opens_whole(name, has_closure, save):
    params, optimizer, loss = resumed(name, save)
    assert optimizer.steps == save["steps"]
    assert_identical(optimizer.duals, save["duals"])
    for group, saved in zip(optimizer.param_groups, save["optimizer"]["param_groups"], strict=True):
        assert group["lr"] == saved["lr"]
    for index, x in enumerate(params):
        saved = save["optimizer"]["state"][index]
        for key in saved.keys() & {"average", "value", "penalty0_field0_value"}:
            assert_identical(optimizer.state[x][key], saved[key])
        if name == "Adam" and "mean_square" in saved:  # it kept the means without their bias
            masses = [1 - beta ** save["steps"] for beta in (0.9, 0.999)]
            expected = [masses[0] * saved["previous_gradient"], masses[1] * saved["mean_square"]]
            found = [optimizer.state[x][key] for key in ("exp_avg", "exp_avg_sq")]
            torch.testing.assert_close(found, expected)
    take_step(optimizer, loss, save["step"], has_closure)
    if RUNS[name].is_exact:
        torch.testing.assert_close([x.detach() for x in params], save["next"], atol=1e-12, rtol=0)
    assert all(x.isfinite().all() for x in params)


def check_models(models):
    for name, saved in models.items():
        model = torch.load(io.BytesIO(saved["whole"]), weights_only=False)
        new = model_with(name)
        new.load_state_dict(saved["state"])
        for each in (model, new):
            message = f"{name}: {{}}".format
            torch.testing.assert_close(behaviour_of(each), saved["does"], msg=message)
        assert repr(model) == repr(new)
        if not any(word in name for word in ("TGV", "bo", "ball", "simplex")):  # no loss terms
            torch.testing.assert_close(model.penalty(model.image), new.penalty(new.image))


@pytest.mark.parametrize(("version", "name"), RECORDED_RUNS)
def test_each_form_of_save_opens_whole(version, name):
    for has_closure in (False, True):
        for save in fixture(version)["runs"].get((name, has_closure), ()):
            check_opens_whole(name, has_closure, save)


@pytest.mark.parametrize("version", history.RELEASES)
def test_saved_models_do_what_they_did(version):
    check_models(fixture(version)["models"])


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), RECORDED_RUNS)
def test_a_saved_run_ends_as_low_as_a_new_optimizer(version, name):
    def objective(loads):
        _, optimizer, loss = resumed(name, save, loads)
        found = []
        for step in range(save["step"], save["step"] + 60):
            take_step(optimizer, loss, step, has_closure=True)
            found.append(loss(None).item() + optimizer.penalty())
        return sum(found[-20:])  # on noisy batches, a single step says little

    runs = fixture(version)["runs"]
    save = runs.get((name, False), runs[name, True])[-1]
    params, optimizer, loss = resumed(name, save)
    take_step(optimizer, loss, save["step"], has_closure=False)
    is_unbroken = name == "fixed beta" and all(map(torch.equal, params, save["next"]))
    # That run is the release's own, step for step. A new start happens to suit its beta better.
    assert is_unbroken or objective(loads=True) < 1.0075 * objective(loads=False)


@pytest.fixture(params=history.RELEASES)
def release(request, tmp_path):
    try:
        history.check_out(request.param, tmp_path)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this copy lacks the released commits")
    return tmp_path


@pytest.mark.slow
def test_a_save_from_every_step_opens_whole(release):
    record = history.recorded(release)
    for (name, has_closure), saves in record["runs"].items():
        for save in saves:
            check_opens_whole(name, has_closure, save)
    check_models(record["models"])


@pytest.mark.slow
def test_the_examples_in_its_manual_run(release, monkeypatch):
    monkeypatch.chdir(release)
    count = 0
    for page in release.rglob("*.md"):
        names = {}
        for block in re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M):
            exec(compile(block, page.name, "exec"), names)
            count += 1
    assert count


@pytest.mark.parametrize(
    "statement",
    [
        "from torch_apda.backends.base import ProxSums as found",
        "from torch_apda.metrics.base import Measured, Metric, Prox as found",
        "from torch_apda.metrics.choice import CANDIDATES as found",
        "from torch_apda.problem import Needs as found",
        "from torch_apda.steppers.base import Stepper as found",
        "from torch_apda.storage import Buffer as found",
        "from torch_apda.optim.base import CompositeOptimizer as found",
        "import torch_apda.driver; found = torch_apda.driver.Result",
        "import torch_apda.stopping; found = torch_apda.stopping.Record",
    ],
)
def test_a_path_that_a_manual_named_still_imports(statement):
    exec(statement, names := {})
    assert names["found"]


def test_a_pickled_result_opens():
    record = b"ctorch_apda.stopping\nRecord\n(I1\nF0\nF2.5\nF0\nF0\nF1\nF1\ntR."
    assert pickle.loads(record).objective == 2.5
