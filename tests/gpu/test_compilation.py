"""Every kernel compiles for real GPUs, and spills no registers."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

TARGETS = ["sm_75", "sm_90", "gfx942"]
# Every kernel, and then the layouts that come nearest to the limit of registers.
SAMPLE = [
    "TV:secant,primal_dual,sweep,minibatch step,terms,spectral",
    "network:minibatch step",
    "filters:minibatch step",
    "volume:sweep",
    "TGV, in a metric:sweep",
    "TGV volume:sweep",
    "masked TV:sweep",
    "Hessian volume:sweep",
]


@pytest.mark.parametrize("target", TARGETS)
def test_the_kernels_compile_without_spills(target):
    script = Path(__file__).with_name("offline_compiler.py")
    environment = os.environ | {"TRITON_INTERPRET": "0"}
    done = subprocess.run(
        [sys.executable, script, target, *SAMPLE], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    folder = Path(__file__).parents[2] / "torch_apda/_kernels/triton/kernels"
    sources = "".join(path.read_text() for path in folder.glob("*.py"))
    kernels = {text.partition("(")[0] for text in sources.split("@kernel\ndef ")[1:]}
    assert len(kernels) == 9
    assert all(f": {name} " in done.stdout for name in kernels)
