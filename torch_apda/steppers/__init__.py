"""The ways of choosing steps. Each is a `base.Stepper`: a dataclass of scalars, with `step`.

A comment such as "[1.6, 2.0]" gives the worst rise in gradients, over the problems of
`benchmarks/constants.py`, when that constant is halved and when it is doubled.
"""
