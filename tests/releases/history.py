"""The released commits, and the fixtures that are cut from what they save.

    PYTHONPATH=tests/releases python tests/releases/history.py

That writes the fixture of any release that has none. Never rewrite an old one.
"""

import io
import json
import lzma
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import torch

HERE = Path(__file__).parent
RELEASES = {1: "c714a77", 2: "472c5b4", 3: "aa71e0b", 4: "47558be"}  # by format


def check_out(version, folder):
    """Raises `CalledProcessError` in a copy that lacks the history."""
    command = ["git", "archive", RELEASES[version], "torch_apda", "docs/*.md", "README.md"]
    archive = subprocess.run(command, cwd=HERE.parents[1], check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def recorded(folder):
    """What the release in that folder saves. Its kernels are not built, so it runs without them."""
    switches = {"APDA_DISABLE_KERNELS": "1", "NUMBA_DISABLE_JIT": "1"}
    environment = os.environ | switches | {"PYTHONPATH": str(folder)}
    output = Path(folder, "record.pt")
    script = HERE / "released_programs.py"
    subprocess.run([sys.executable, script, output], cwd=folder, env=environment, check=True)
    return torch.load(output, weights_only=False)


def form_of(value):
    """A save without its numbers: its keys, and the tensors that it holds."""
    if isinstance(value, str) and value.startswith("{"):
        return form_of(json.loads(value))
    if isinstance(value, dict):
        return tuple((key, form_of(part)) for key, part in value.items())
    if isinstance(value, list | tuple):
        return frozenset(map(form_of, value))
    is_name = isinstance(value, str) and len(value) < 30
    return re.sub(r"\d", "", value) if is_name else None  # a further secant pair is no new form


def thinned(record):
    """Of each run, the first save of each form, and the last save."""
    runs = {}
    for key, saves in record["runs"].items():
        firsts = {form_of(save["optimizer"]): save for save in reversed(saves[1:-1])}
        runs[key] = [*reversed(firsts.values()), saves[-1]]
    return record | {"runs": runs}


def fixture_path(version):
    return HERE.parent / "fixtures" / f"release_{version}.pt.xz"


def fixture(version):
    contents = lzma.decompress(fixture_path(version).read_bytes())
    return torch.load(io.BytesIO(contents), weights_only=False)


if __name__ == "__main__":
    for version in (each for each in RELEASES if not fixture_path(each).exists()):
        with tempfile.TemporaryDirectory() as folder:
            check_out(version, folder)
            torch.save(thinned(recorded(folder)), file := io.BytesIO())
        fixture_path(version).write_bytes(lzma.compress(file.getvalue()))
