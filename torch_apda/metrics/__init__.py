"""The metrics in which steps are taken. `base.py` has the interface, and `choice.py` chooses."""
