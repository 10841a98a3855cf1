"""The device report, on the CPU and without the packages that a bare machine lacks."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
OPTIONAL = "pywt skimage sklearn PIL matplotlib torchvision cvxpy deepinv pylops pyproximal sigpy"


def report(folder, *arguments, start_up="", **environment):
    hiding = f"import sys\nsys.modules.update(dict.fromkeys({OPTIONAL.split()}))\n"
    (folder / "sitecustomize.py").write_text(hiding + start_up)
    done = subprocess.run(
        [sys.executable, ROOT / "benchmarks/device_report.py", "--output", folder, *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)} | environment,
        capture_output=True,
        text=True,
    )
    text = (folder / "report.md").read_text("utf-8")
    assert done.stdout.endswith(text + "\n")
    return done.returncode, text


def test_every_part_runs_and_says_what_it_skipped(tmp_path):
    few_tests = "-k 'wavelets or colour or triton'"  # the quick tests have run the others
    status, text = report(tmp_path, "--device", "cpu", "--minutes", "20", PYTEST_ADDOPTS=few_tests)
    assert status == 0, text
    for expected in (
        "could not import 'pywt'",
        "resumed, with TF32",
        "ResNet-18",
        "ADMM",
        "torch ",
    ):
        assert expected in text


def test_a_kernel_that_gives_way_is_a_failure_and_a_crash_loses_one_part(tmp_path):
    crash = "import os\nif 'guards' in sys.orig_argv[3:4]: os.abort()\n"
    arguments = "--device", "cpu", "--only", "guards", "solves"
    status, text = report(tmp_path, *arguments, start_up=crash, APDA_DISABLE_KERNELS="1")
    assert status == 1
    assert "crashed with status -6" in text
    assert "| inpainting | failed |" in text


def test_a_part_that_hangs_is_ended(tmp_path):
    hang = "import time\nif 'race' in sys.orig_argv[3:4]: time.sleep(600)\n"
    arguments = "--device", "cpu", "--only", "race", "--minutes", "0.2"
    status, text = report(tmp_path, *arguments, start_up=hang)
    assert status == 1
    assert "rivals | FAILED: ran out of time" in text
