"""From each `state_dict` format to the next. It is all data: no class takes part.

Each function takes a param group and its parameters' states. It returns the group's `progress` in
the next format, and brings the states up to date in place.
"""

from typing import Any

import torch
from torch import Tensor

from torch_apda.checkpoints.progress import Contents, as_strings, decode, serialised
from torch_apda.checkpoints.scalars import Scalars
from torch_apda.problem.assembly import Group
from torch_apda.problem.block import Stage
from torch_apda.storage.ranks import whole

Entries = dict[str, Any]  # one parameter's state

_COUNTERS = {"started": "stage", "sweep_age": "sweep_age", "sweep_batch": "sweep_batch"}

# By section: its keys, each as "key=name" if format 1 had another name for it.
_FORMAT_1 = {
    "progress": "steps age tau sigma smoothness peak_size peak_slope clear_smoothness "
    "trusted_smoothness radius=reach force",
    "primal_dual": "theta total_tau",
    "balance": "beta next_update log_smoothness log_count anchor is_measured=beta_measured "
    "updates=beta_updates",
    "accelerated": "last_distance=longest_way dual_force=pull went_back",
    "bound": "value=bound first=first_bound is_warming_up=opening stable_steps=calm",
    "momentum": "steps=run",
    "inner": "is_accurate=accurate repeats",
    "safeguard": "is_cautious=cautious first_residual accelerated_steps=bold_steps",
    "adaptive": "has_warned=warned",
    "unassisted": "has_warned=warned",
    "fista": "t",
}

# Format 2 did not name its records, so each is known by a field that no other has.
_FORMAT_2_SECTIONS = {
    "peak_size": "progress",
    "theta": "primal_dual",
    "anchor": "balance",
    "collapsed_steps": "unassisted",
    "went_back": "accelerated",
    "stable_steps": "bound",
    "uphill": "momentum",
    "repeats": "inner",
    "is_cautious": "safeguard",
    "is_rough": "adaptive",
    "rung": "probing",
    "earliest": "probe_schedule",
    "t": "fista",
}
_FORMAT_2_NAMES = {
    "rung": "scale_index",
    "probes": "metric_probes",
    "rounds": "rescalings",
    "is_parked": "is_paused",
}


def contents_of(version: int, group: Group, states: list[Entries]) -> Contents:
    """Read a group of any format, and bring its parameters' `states` up to date in place."""
    for migration in _MIGRATIONS[version - 1 :]:
        group = group | {"progress": migration(group, states)}
    return decode(group["progress"])


def _from_1_to_2(group: Group, states: list[Entries]) -> Any:
    """Format 1 had one flat dict of scalars, no buffers on demand, and no anchor on minibatches."""
    flat, scalars = group["progress"], {}
    for section, keys in _FORMAT_1.items():
        for key in keys.split():
            name, _, old = key.partition("=")
            if (old or name) in flat:
                scalars[f"{section}.{name}"] = flat[old or name]
    for entries in states:
        for key in [key for key in entries if key.endswith("mean_square")]:
            prefix, entries[key] = key.removesuffix("mean_square"), entries[key].real
            entries[f"{prefix}origin"] = torch.zeros_like(entries[f"{prefix}previous"])
    return scalars, {}, [{} for _ in states]


def _from_2_to_3(group: Group, states: list[Entries]) -> Any:
    """Format 2 had nested dicts of scalars, and three integers in each parameter's state."""
    common, stepper, buffers = group["progress"]
    scalars = _format_2_scalars(common) | _format_2_scalars(stepper)
    has_stepped = scalars["progress.steps"] > 0
    if has_stepped:  # a low lr may be the end of a decay
        scalars["rates.peak"] = 1.0
    buffers = [{k: whole(x) for k, x in each.items() if k != "correlation"} for each in buffers]
    histories = [_history(entries, has_stepped) for entries in states]
    unused = ["lead", "ahead", "mean_gradient", "correlation"]
    if group.get("rule") or group.get("average"):
        unused += "mean_square", "origin"
    for entries in states if group.get("stochastic") else ():
        for key in [key for key in entries if key.endswith(tuple(unused))]:
            del entries[key]
    return serialised(Contents(scalars, histories, buffers))


def _from_3_to_4(group: Group, states: list[Entries]) -> Any:
    """Format 3 had its bytes in a tensor."""
    text, data, *_ = group["progress"]  # `set_optimizer_state_dict` pads it to today's length
    return as_strings(text, data)


_MIGRATIONS = _from_1_to_2, _from_2_to_3, _from_3_to_4


def _format_2_scalars(record: dict[str, Any]) -> Scalars:
    if "estimates" in record:  # distances to the minimiser, which are far too long for steps
        return {}
    section = next((_FORMAT_2_SECTIONS[key] for key in record if key in _FORMAT_2_SECTIONS), "")
    scalars: Scalars = {}
    for key, value in record.items():
        if isinstance(value, dict):
            scalars |= _format_2_scalars(value)
        else:  # a key from format 1 has its section already
            scalars[key if "." in key else f"{section}.{_FORMAT_2_NAMES.get(key, key)}"] = value
    return scalars


def _history(entries: Entries, has_stepped: bool) -> Scalars:
    """Take the integers out of the state.

    `torch.distributed.checkpoint` does not read them from a directory, since no optimizer asks for
    them now. They only steer the number of sweeps, and the buffers tell whether it has stepped.
    """
    history = {
        f"history.{new}": entries.pop(old) for old, new in _COUNTERS.items() if old in entries
    }
    if not history and has_stepped:
        is_used = any(whole(x.any()) for x in entries.values() if isinstance(x, Tensor))
        history["history.stage"] = Stage.UNKNOWN if is_used else Stage.UNSTARTED
    return history
