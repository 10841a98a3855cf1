"""Import paths that a released manual names, or that a saved object holds, and that have moved."""

import pkgutil
import sys
from types import ModuleType

# Each parent comes before what it holds.
_MOVED = {
    "backends": "_kernels",
    "backends.base": "_kernels.base",
    "denoising": "_denoise.denoising",
    "driver": "_solve.driver",
    "functions.norms.Nuclear": "functions.nuclear.Nuclear",
    "implicit": "_solve.implicit",
    "metrics": "_curvature",
    "metrics.base": "_curvature.base",
    "metrics.base.Prox": "_curvature.base.ProxResult",
    "metrics.choice": "_curvature.choice",
    "operators.transforms.Wavelet": "operators.wavelet.Wavelet",
    "problem": "_problem",
    "steppers": "_methods",
    "steppers.base": "_methods.base",
    "stopping": "_solve.stopping",
    "storage": "_variables",
}


def keep_old_paths() -> None:
    for old, new in _MOVED.items():
        path, found = f"torch_apda.{old}", pkgutil.resolve_name(f"torch_apda.{new}")
        parent, _, name = path.rpartition(".")
        setattr(sys.modules[parent], name, found)
        if isinstance(found, ModuleType):
            sys.modules[path] = found
