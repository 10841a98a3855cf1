"""Two gloo processes on loopback, started once for all the checks."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import distributed_worker

pytestmark = pytest.mark.xdist_group("distributed")
LOOPBACK = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder, count = tmp_path_factory.mktemp("ranks"), 2
    command = [sys.executable, distributed_worker.__file__]
    ranks = [
        subprocess.Popen([*command, str(rank), str(count), folder], env=LOOPBACK)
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


def test_the_torchrun_example():
    script = Path(__file__).parents[2] / "examples" / "sharded_volume.py"
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    rendezvous = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [*launcher, *rendezvous, script, "--size", "16"]
    output = subprocess.run(command, env=LOOPBACK, capture_output=True, text=True, timeout=200)
    assert "Converged" in output.stdout, output.stderr
    noisy, restored = (float(part.split()[-1]) for part in output.stdout.split(" dB")[:2])
    assert restored > noisy + 5
