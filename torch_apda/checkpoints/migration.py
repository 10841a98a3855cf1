"""From older `state_dict` formats to the current one. It is all data: no class takes part.

Both older formats kept three integers in each parameter's state. Format 1's `progress` was one flat
dict. Format 2's was a tuple: the common scalars, the stepper's in nested dicts, and the buffers on
demand.
"""

from typing import Any

import torch
from torch import Tensor

from torch_apda.checkpoints.progress import Contents
from torch_apda.checkpoints.scalars import Scalars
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


def migrate(version: int, group: dict[str, Any], states: list[Entries]) -> Contents:
    """Return a group's contents, and bring its parameters' `states` up to date in place."""
    if version == 1:
        scalars = _format_1_scalars(group["progress"])
        buffers: list[Entries] = [{} for _ in states]
    else:
        common, stepper, buffers = group["progress"]
        scalars = _format_2_scalars(common) | _format_2_scalars(stepper)
    has_stepped = scalars["progress.steps"] > 0
    if has_stepped:  # a low lr may be the end of a decay
        scalars["rates.peak"] = 1.0
    buffers = [{k: x for k, x in entries.items() if k != "correlation"} for entries in buffers]
    histories = [_history(entries, has_stepped) for entries in states]
    for entries in states if group.get("stochastic") else ():
        _update_minibatch_buffers(entries, is_named=bool(group.get("rule") or group.get("average")))
    return Contents(scalars, histories, buffers)


def _format_1_scalars(flat: dict[str, Any]) -> Scalars:
    scalars = {}
    for section, keys in _FORMAT_1.items():
        for key in keys.split():
            name, _, old = key.partition("=")
            if (old or name) in flat:
                scalars[f"{section}.{name}"] = flat[old or name]
    return scalars


def _format_2_scalars(record: dict[str, Any]) -> Scalars:
    if "estimates" in record:
        return _step_lengths(record)
    section = next((_FORMAT_2_SECTIONS[key] for key in record if key in _FORMAT_2_SECTIONS), "")
    scalars: Scalars = {}
    for key, value in record.items():
        if isinstance(value, dict):
            scalars |= _format_2_scalars(value)
        else:
            scalars[f"{section}.{_FORMAT_2_NAMES.get(key, key)}"] = value
    return scalars


def _step_lengths(record: dict[str, Any]) -> Scalars:
    """Each tensor carries on at its last length, unheated. Its running means begin again."""
    fraction = min(record["schedule"]["share"], 1.0)
    tensors = [
        [index, {"tensor.length": estimate["distance"] * fraction}]
        for index, estimate in record["estimates"].items()
    ]
    return {"moments.tensors": tensors}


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


def _update_minibatch_buffers(entries: Entries, is_named: bool) -> None:
    """Drop the buffers that are no longer read, and add the one that format 1 lacked."""
    unused = ("lead", "ahead", "mean_gradient", "correlation")
    for key in list(entries):
        if key.endswith((*unused, "mean_square", "origin") if is_named else unused):
            del entries[key]
        elif key.endswith("mean_square"):
            prefix, entries[key] = key.removesuffix("mean_square"), entries[key].real
            entries.setdefault(f"{prefix}origin", torch.zeros_like(entries[f"{prefix}previous"]))
