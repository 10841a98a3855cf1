"""Saving and loading: the `state_dict` format, and migrations from older ones."""
