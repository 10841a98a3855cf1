"""The arithmetic of a step. `plain.py` defines it, and `choice.py` picks who runs it."""
