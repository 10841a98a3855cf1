"""No import points up: each part of the package uses only those listed before it."""

import re
from pathlib import Path

import torch_apda

LAYERS = [
    "_utils",
    "functions",
    "_variables",
    "_kernels",
    "operators",
    "penalties",
    "_problem",
    "_prox",
    "_curvature",
    "_methods",
    "optim",
    "_solve",
    "_denoise",
    "__init__",
]


def test_imports_point_down():
    root, upward = Path(torch_apda.__file__).parent, []
    for path in root.rglob("*.py"):
        layer = LAYERS.index(path.relative_to(root).parts[0].removesuffix(".py"))
        imported = re.findall(r"from torch_apda(?:\.| import )(\w+)", path.read_text("utf-8"))
        upward += [(path.name, name) for name in imported if LAYERS.index(name) > layer]
    assert upward == []
