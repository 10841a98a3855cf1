"""From the released formats to today's. It works on the data alone.

Each reader takes a param group and its parameters' states. It returns what lasts of the group's
`progress`, under today's names, and brings the states up to date in place. Format 4 needs none.
"""

import torch
from torch import Tensor

from torch_apda._problem import Group, Mode, Stage
from torch_apda._utils import Named
from torch_apda._variables import whole
from torch_apda.optim._checkpoints.format import Contents, Scalars, as_strings, decode

Entries = Named  # one parameter's state

_COUNTERS = "started", "sweep_age", "sweep_batch"
# Formats 1 and 2 did not name their records, but no two of those had one of these fields.
_BY_FIELD = {
    **{name: f"progress.{name}" for name in ("steps", "age", "tau", "sigma", "smoothness")},
    "peak_size": "progress.peak_x_norm",
    "theta": "unassisted.theta",
    "total_tau": "unassisted.total_tau",
    "beta": "balance.beta",
    "beta_measured": "balance.is_measured",
    "is_measured": "balance.is_measured",
    "t": "fixed_momentum.t",
}
# Format 2's step lengths do not convert. With its duals the first gradients all agree, which would
# pass for a reason to lengthen new steps fast; so the run counts as having wavered for long.
_SEASONED = {"step_length.mean_magnitude": 10.0}
_FORMAT_3 = {
    "progress.peak_size": "progress.peak_x_norm",
    "rates.peak": "progress.peak_rate",
    "primal_dual.theta": "unassisted.theta",
    "primal_dual.total_tau": "unassisted.total_tau",
    "fista.t": "fixed_momentum.t",
    "moments.annealing": "adam_metric.annealing",
}
_FORMAT_3_LENGTHS = {
    "work": "descent_rate",
    "force": "direction_rms",
    "peak_force": "peak_direction_rms",
}
_WARNINGS = {
    "rates.has_warned": "lr",
    "adaptive.has_warned": "noise",
    "unassisted.has_warned": "collapse",
    "minibatch.has_warned": "gone wrong",
}


def contents_of(version: int, group: Group, states: list[Entries]) -> Contents:
    """Read a group of any format, and bring its parameters' `states` up to date in place."""
    if version in _READERS:
        return _READERS[version](group, states)
    return decode(group["progress"])


def implied_scalars(version: int, saved: Scalars, parameters: int) -> Scalars:
    """What a format leaves unsaid about a run with that many parameters."""
    if version == 2 and saved["progress.steps"] > 1:
        return {"adam_metric.tensors": [[index, _SEASONED] for index in range(parameters)]}
    return {}


def _read_format_1(group: Group, states: list[Entries]) -> Contents:
    """It had one flat dict of scalars, no buffers on demand, and no anchor on minibatches."""
    for entries in states:
        for key in [key for key in entries if key.endswith("mean_square")]:
            prefix, entries[key] = key.removesuffix("mean_square"), entries[key].real
            entries[f"{prefix}origin"] = torch.zeros_like(entries[f"{prefix}previous"])
    return _read_format_2(
        group | {"progress": (group["progress"], {}, [{} for _ in states])}, states
    )


def _read_format_2(group: Group, states: list[Entries]) -> Contents:
    """It had nested dicts of scalars, and three integers in each parameter's state."""
    common, stepper, buffers = group["progress"]
    fields = _flattened(stepper) | _flattened(common)
    scalars = {_BY_FIELD[name]: value for name, value in fields.items() if name in _BY_FIELD}
    has_stepped = scalars["progress.steps"] > 0
    if has_stepped:  # a low lr may be the end of a decay
        scalars["progress.peak_rate"] = 1.0
    if fields.get("is_rough") and any("mean_square" in each for each in buffers):
        scalars["adaptive.stepping_mode"] = Mode.KINKED
    histories = [_history(entries, has_stepped) for entries in states]
    return Contents(
        scalars, histories, [{k: whole(x) for k, x in each.items()} for each in buffers]
    )


def _flattened(record: Named) -> Scalars:
    """An outer record's field hides an inner one's."""
    fields: Scalars = {}
    for value in record.values():
        if isinstance(value, dict):
            fields |= _flattened(value)
    return fields | record


def _read_format_3(group: Group, states: list[Entries]) -> Contents:
    """It had its bytes in a tensor, flags in place of the mode, and other names."""
    text, data, *_ = group["progress"]  # `set_optimizer_state_dict` pads it to today's length
    contents = decode(as_strings(text, data))
    scalars = {_FORMAT_3.get(key, key): value for key, value in contents.scalars.items()}
    if scalars.get("adaptive.is_rough"):
        scalars["adaptive.stepping_mode"] = Mode.KINKED
    scalars["progress.warned"] = [topic for key, topic in _WARNINGS.items() if scalars.get(key)]
    scalars["adam_metric.tensors"] = [
        [index, {_step_length_key(key): value for key, value in tensor.items()}]
        for index, tensor in scalars.get("moments.tensors", ())
    ]
    return contents._replace(scalars=scalars)


def _step_length_key(old: str) -> str:
    name = old.removeprefix("tensor.")
    return f"step_length.{_FORMAT_3_LENGTHS.get(name, name)}"


_READERS = {1: _read_format_1, 2: _read_format_2, 3: _read_format_3}


def _history(entries: Entries, has_stepped: bool) -> Scalars:
    """Take the integers out of the state.

    `torch.distributed.checkpoint` does not read them from a directory, since no optimizer asks for
    them now. They only steer the number of sweeps, and the buffers tell whether it has stepped.
    """
    stage, *_ = [entries.pop(name, None) for name in _COUNTERS]
    history = {} if stage is None else {"history.stage": stage}
    if not history and has_stepped:
        is_used = any(whole(x.any()) for x in entries.values() if isinstance(x, Tensor))
        history["history.stage"] = Stage.UNKNOWN if is_used else Stage.UNSTARTED
    return history
