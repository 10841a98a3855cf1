import gc
import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the workers' cores

RANKS = {"test_distributed.py", "test_sharded_volume.py"}
# Every test in these is marked slow. Elsewhere, a slow test carries the mark itself.
SLOW_FILES = {
    *RANKS,
    "test_device_report.py",
    "test_devices.py",
    "test_frameworks.py",
    "test_transparency.py",
}


def pytest_configure(config):
    """Let subprocesses import what the tests can: this checkout, its examples and the helpers."""
    paths = [*map(str, config.getini("pythonpath")), os.environ.get("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))


def pytest_ignore_collect(collection_path, config):
    """Deselecting a file's tests would still pay for its imports."""
    if collection_path.name in SLOW_FILES and config.getoption("markexpr") == "not slow":
        return True
    return None


def pytest_itemcollected(item):
    if item.path.name in SLOW_FILES:
        item.add_marker(pytest.mark.slow)


def pytest_collection_modifyitems(items):
    """Run the ranks last: they wait for each other, and crawl unless the cores are free."""
    items.sort(key=lambda item: item.path.name in RANKS)


def pytest_collection_finish():
    """Spare the garbage collector from walking the imported libraries again and again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _isolated():
    """Seed each test, and run it on one thread: the tensors are small and the workers many."""
    import torch  # here, so that the process that only starts the workers does without it

    torch.manual_seed(0)
    torch.set_num_threads(1)


@pytest.fixture
def paper_data():
    folder = os.environ.get("APDA_DATA")
    if not folder:
        pytest.skip("set APDA_DATA to the folder with the paper's data")
    return Path(folder)
