"""The `state_dict` format, version 5. It holds tensors and plain values only.

`state` has each parameter's tensors, under the keys of their `Buffer`s. Each param group has its
options, and besides:

- `format_version`;
- `penalties`: a description of the optimizer and its terms, in place of the objects;
- `progress`: a tuple of a JSON text, and some bytes as a fixed number of base64 strings.

The text has the scalars, the `histories` of the group's parameters, and a list of the `buffers`
that are allocated on demand. The bytes are those buffers, whole and end to end.

`torch.distributed.checkpoint` dictates that shape. It keeps nothing outside `state` and
`param_groups`, and loads only the keys that a new optimizer has. So no key may depend on the run,
and a key that format 2 lacks would make its directories unloadable. It pickles a tuple whole, and
loads it with no `map_location`, so a tensor in there would need the device that it was saved from.

Only what a user would lose is part of the format: the tensors in `state`, and the names below.
All else is what the heuristics have measured. The scalar `writer` says which code wrote that. The
same code reads it back, and so resumes bit for bit. Any other code skips it and measures afresh, so
a heuristic may be changed or deleted with no migration. So may a tensor in `state` that is idle.
"""

FORMAT_VERSION = 5

LASTING_SCALARS = (
    # Counts and options.
    "progress.steps",
    "progress.age",
    "progress.peak_rate",
    "progress.warned",
    "caller.options",
    "history.stage",
    # The state of the published iterations.
    "progress.tau",
    "progress.sigma",
    "progress.smoothness",
    "progress.peak_x_norm",
    "unassisted.theta",
    "unassisted.total_tau",
    "balance.beta",
    "balance.is_measured",
    "fixed_momentum.t",
    # On kinks and minibatches: each tensor's `StepLength`, of which a reader takes what it knows.
    "adaptive.stepping_mode",
    "adam_metric.tensors",
    "adam_metric.annealing",
)
LASTING_BUFFERS = "mean_gradient", "mean_square", "origin"  # among those on demand
