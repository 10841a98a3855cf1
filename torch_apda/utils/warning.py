"""Warnings that name the user's line, however deep in the package they arise."""

import inspect
import warnings

# These call an optimizer on the user's behalf.
_INTERMEDIARIES = {
    *("torch_apda", "torch", "contextlib"),
    *("accelerate", "transformers", "lightning", "pytorch_lightning", "lightning_fabric"),
}


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _INTERMEDIARIES:
            break
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
