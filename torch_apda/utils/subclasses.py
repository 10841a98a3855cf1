"""Telling this package's classes from a user's."""


def is_our_class(instance: object) -> bool:
    """Whether its class is this package's own, and no subclass that a user has written."""
    return type(instance).__module__.startswith("torch_apda.")
