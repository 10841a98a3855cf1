"""Two gloo processes on loopback, started once for all the checks."""

import json
import os
import subprocess
import sys

import pytest

import distributed_worker
from support import LOOPBACK

pytestmark = pytest.mark.xdist_group("distributed")


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder, count = tmp_path_factory.mktemp("ranks"), 2
    command = [sys.executable, distributed_worker.__file__]
    ranks = [
        subprocess.Popen([*command, str(rank), str(count), folder], env=os.environ | LOOPBACK)
        for rank in range(count)
    ]
    try:
        for rank in ranks:
            rank.wait(240)
    finally:
        for rank in ranks:
            rank.kill()
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(count)]


@pytest.mark.parametrize("name", distributed_worker.CHECKS)
def test_on_every_rank(outcomes, name):
    for outcome in outcomes:
        assert outcome[name] == "passed", outcome[name]
