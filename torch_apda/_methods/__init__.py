"""The iterations, each a `base.Stepper`. `adaptive.py` says whose turn it is."""
