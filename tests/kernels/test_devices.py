"""Every optimizer, penalty, operator and readout, on an emulated accelerator. It is no GPU."""

import json
import subprocess
import sys

import pytest

import device_worker


@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_device_gives_what_the_cpu_does(precision, tmp_path):
    subprocess.run(
        [sys.executable, device_worker.__file__, precision, tmp_path / "out"], check=True
    )
    outcomes = json.loads((tmp_path / "out").read_text())
    failures = [f"{name}: {text}" for name, text in outcomes.items() if text != "passed"]
    assert outcomes.keys() == device_worker.CHECKS.keys()
    assert not failures, "\n".join(failures)
