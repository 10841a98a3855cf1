"""The iterations, one to a file. Each is a `base.Stepper`: a dataclass of scalars, with `step`."""
