"""The ways of choosing steps. Each is a `base.Stepper`: a dataclass of scalars, with `step`."""
