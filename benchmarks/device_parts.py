"""One part of the device report. `device_report.py` starts each in a process of its own."""

import contextlib
import importlib
import json
import os
import platform
import subprocess
import sys
import time
import traceback
import warnings
from pathlib import Path

import torch

PACKAGES = "torch", "triton", "numpy", "scipy"
TESTS = {
    ("kernels", "cuda"): ["tests/gpu"]
    + [f"--ignore=tests/gpu/test_{name}.py" for name in ("compilation", "first_use")],
    # These launch wrong kernels on purpose, and one that ends the GPU's context spoils later tests.
    ("guards", "cuda"): ["tests/gpu/test_first_use.py"],
    ("kernels", "cpu"): ["tests/kernels/test_kernels.py"],
    ("guards", "cpu"): ["tests/kernels/test_choice.py"],
}
WORKERS_BYTES = 2 * 2**30  # on the GPU, with its context


class Recorder:
    """Writes each result at once, so that a crash loses none."""

    def __init__(self, device, path, deadline):
        self.device, self._path, self._deadline = torch.device(device), path, deadline

    def seconds_left(self):
        return self._deadline - time.time()

    def write(self, name, status, text=""):
        with self._path.open("a") as file:
            print(json.dumps({"name": name, "status": status, "text": text}), file=file)

    def attempt(self, name, work, status="passed"):
        """Record the text that `work` returns. It fails if it raises, or if a kernel gives way."""
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "torch_apda carries on")
            try:
                self.write(name, status, work())
            except (ImportError, TimeoutError, torch.OutOfMemoryError) as error:
                self.write(name, "skipped", f"{type(error).__name__}: {error}"[:300])
            except Exception as error:
                traceback.print_exc()
                self.write(name, "failed", f"{type(error).__name__}: {error}"[:600])

    def pytest_runtest_logreport(self, report):
        if report.skipped:
            self.write(report.nodeid, "skipped", report.longrepr[2].removeprefix("Skipped: "))
        elif report.failed:
            print(report.nodeid, report.longreprtext, sep="\n")
            crash = getattr(report.longrepr, "reprcrash", None)
            self.write(
                report.nodeid, "failed", (crash.message if crash else report.longreprtext)[:300]
            )
        elif report.when == "call":
            self.write(report.nodeid, "passed")

    def pytest_collectreport(self, report):
        if not report.passed:
            self.write(report.nodeid, report.outcome, report.longreprtext[-300:])


def cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def output_of(*command):
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        return subprocess.check_output(command, text=True).strip()
    return "unknown"


def version_of(package):
    try:
        return importlib.import_module(package).__version__
    except ImportError:
        return "missing"


def describe_machine(recorder):
    import torch_apda

    card = "the CPU"
    if recorder.device.type == "cuda":
        if not torch.cuda.is_available():
            return recorder.write("Device", "failed", "PyTorch finds no GPU. Try --device cpu.")
        found = torch.cuda.get_device_properties(recorder.device)
        driver = output_of("nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader")
        runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        card = f"{found.name}, {found.total_memory / 2**30:.0f} GiB, capability {found.major}."
        card += f"{found.minor}, {runtime}, driver {driver.splitlines()[0]}"
    commit = output_of("git", "describe", "--always", "--dirty")
    versions = [f"{name} {version_of(name)}" for name in PACKAGES]
    for name, text in {
        "Device": card,
        "Host": f"{platform.system()} {platform.machine()}, {cores()} cores",
        "Package": f"torch_apda {torch_apda.__version__}, commit {commit}",
        "Versions": ", ".join([f"Python {platform.python_version()}", *versions]),
    }.items():
        recorder.write(name, "noted", text)
    return None


def build_cpp_kernels():
    """A plain clone has none. The build leaves only files that git ignores."""
    if not any(Path("torch_apda").rglob("_compiled.*")):
        subprocess.run([sys.executable, "setup.py", "build_ext", "--inplace"], check=False)


def run_tests(recorder, part):
    import pytest

    workers = cores()
    if recorder.device.type == "cuda":
        workers = max(min(workers, torch.cuda.mem_get_info()[0] // WORKERS_BYTES), 1)
        if version_of("triton") == "missing":
            return recorder.write("Triton", "failed", "It is not installed, so no kernel can run.")
    else:
        build_cpp_kernels()
    os.environ["OMP_NUM_THREADS"] = "1"
    options = ["-q", "-n", str(workers), "--dist=worksteal", "-p", "no:cacheprovider", "--tb=short"]
    status = pytest.main([*options, *TESTS[part, recorder.device.type]], [recorder])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        recorder.write("pytest", "failed", f"It ended with {status!r}.")
    return None


def main(part, device, path, deadline):
    recorder = Recorder(device, Path(path), float(deadline))
    if part == "machine":
        describe_machine(recorder)
    elif (part, device) in TESTS:
        run_tests(recorder, part)
    else:
        import race_timing

        race_timing.device = torch.zeros(1, device=device).device
        torch.set_num_threads(min(torch.get_num_threads(), cores()))
        importlib.import_module(f"device_{part}").run(recorder)


if __name__ == "__main__":
    main(*sys.argv[1:])
