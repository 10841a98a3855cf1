"""No import points up: each part of the package uses only those listed before it."""

import re
from pathlib import Path

import torch_apda

LAYERS = [
    "utils",
    "functions",
    "storage",
    "model",
    "backends",
    "operators",
    "penalties",
    "problem",
    "prox",
    "run",
    "step_sizes",
    "metrics",
    "probing",
    "steppers",
    "adaptive",
    "convergence",
    "checkpoints",
    "optim",
    "stopping",
    "driver",
    "weights",
    "denoising",
    "implicit",
    "__init__",
]


def test_imports_point_down():
    root, upward = Path(torch_apda.__file__).parent, []
    for path in root.rglob("*.py"):
        layer = LAYERS.index(path.relative_to(root).parts[0].removesuffix(".py"))
        imported = re.findall(r"from torch_apda(?:\.| import )(\w+)", path.read_text("utf-8"))
        upward += [(path.name, name) for name in imported if LAYERS.index(name) > layer]
    assert upward == []
