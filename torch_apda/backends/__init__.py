"""The arithmetic of a step. `base.py` is the interface, and `choice.py` picks who runs it."""
