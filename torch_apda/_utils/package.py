"""The package as its users see it: its version, its own classes, and its warnings."""

import inspect
import warnings

__version__ = "0.3.0"

# These call an optimizer on the user's behalf.
_INTERMEDIARIES = {
    *("torch_apda", "torch", "contextlib"),
    *("accelerate", "transformers", "lightning", "pytorch_lightning", "lightning_fabric"),
}


def is_our_class(instance: object) -> bool:
    """Whether its class is this package's own, and no subclass that a user has written."""
    return type(instance).__module__.startswith("torch_apda.")


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _INTERMEDIARIES:
            break
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
