"""The sharded example, on two gloo processes on loopback."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import LOOPBACK

pytestmark = pytest.mark.xdist_group("distributed")


def test_the_torchrun_example():
    script = Path(__file__).parents[2] / "examples" / "sharded_volume.py"
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    rendezvous = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [*launcher, *rendezvous, script, "--size", "16"]
    output = subprocess.run(
        command, env=os.environ | LOOPBACK, capture_output=True, text=True, timeout=200
    )
    assert "Converged" in output.stdout, output.stderr
    noisy, restored = (float(part.split()[-1]) for part in output.stdout.split(" dB")[:2])
    assert restored > noisy + 5
