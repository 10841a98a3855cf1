"""From each `state_dict` format to the next. It works on the data alone.

Each function takes a param group and its parameters' states. It returns the group's `progress` in
the next format, and brings the states up to date in place.
"""

import json
from typing import Any

import torch
from torch import Tensor

from torch_apda.checkpoints.progress import Contents, as_strings, decode, serialised
from torch_apda.checkpoints.scalars import Scalars
from torch_apda.problem import Group, Stage
from torch_apda.run import Mode
from torch_apda.storage import whole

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

# Format 3's sections and keys, with their names in format 4.
_FORMAT_3 = {
    "bound": "step_bound",
    "spectral": "spectral_metric",
    "probing": "probe_round",
    "moments": "minibatch",
    "best": "best_point",
    "tensor": "step_length",
    "fista": "fixed_momentum",
    "progress.peak_size": "progress.peak_x_norm",
    "progress.peak_slope": "progress.peak_gradient_norm",
    "progress.radius": "progress.trust_radius",
    "progress.force": "progress.first_direction_norm",
    "rates.peak": "progress.peak_rate",
    "rates.steps_since_peak": "progress.steps_since_peak_rate",
    "accelerated.last_distance": "step_bound.longest_move",
    "accelerated.dual_force": "accelerated.adjoint_norm",
    "inner.is_accurate": "metric_choice.is_accurate",
    "inner.repeats": "diagonal_metric.repeats",
    "probing.misses": "adaptive.misses",
    "moments.tensors": "adam_metric.tensors",
    "moments.annealing": "adam_metric.annealing",
    "moments.noise_images": "kinked.noise_images",
    "best.is_trusted": "kinked.trusts_objective",
    "best.steps_above": "kinked.trials",
    "best.returns": "kinked.returns",
    "tensor.work": "step_length.descent_rate",
    "tensor.force": "step_length.direction_rms",
    "tensor.peak_force": "step_length.peak_direction_rms",
}
_WARNINGS = {
    "rates.has_warned": "lr",
    "adaptive.has_warned": "noise",
    "unassisted.has_warned": "collapse",
    "minibatch.has_warned": "gone wrong",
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
    """Format 3 had its bytes in a tensor, flags in place of the mode, and other names."""
    text, data, *_ = group["progress"]  # `set_optimizer_state_dict` pads it to today's length
    parsed = json.loads(text)
    new = _renamed(parsed["scalars"])
    is_rough, is_verified = (new.pop(f"adaptive.is_{x}", False) for x in ("rough", "well_scaled"))
    mode = Mode.KINKED if is_rough else Mode(is_verified)
    new["adaptive.mode"] = new["adaptive.stepping_mode"] = mode
    new["adaptive.shows_answer"] = new.pop("best_point.is_shown", False) and is_rough
    new.pop("momentum.uphill", None)
    _without_spectrum(new, parsed["buffers"])
    holds_iterate = new.pop("probe_round.is_paused", False)
    if new.pop("probe_round.indices", ()):  # its probes were around the iterate before the last
        new |= {f"probe_round.{name}": 0 for name in ("scale_index", "metric_probes", "rescalings")}
        new["adaptive.is_round_planned"] = holds_iterate
        if not holds_iterate or new["probe_round.needs_restart"]:
            new["progress.age"] = 0
    new["progress.warned"] = [topic for key, topic in _WARNINGS.items() if new.pop(key, False)]
    for name in ("theta", "total_tau"):
        if f"primal_dual.{name}" in new:
            new[f"unassisted.{name}"] = new[f"primal_dual.{name}"]
    return as_strings(json.dumps(parsed | {"scalars": new}), data)


def _without_spectrum(scalars: Scalars, buffers: list[list[list[Any]]]) -> None:
    """Format 3 kept no probe to revise its spectrum by, so a run measures it afresh at once."""
    old = {key.partition(".")[2]: scalars.pop(key) for key in [*scalars] if "spectral_" in key}
    if old.get("phase") == 2:  # in use, so that the bound was in it
        scalars["step_bound.value"], scalars["step_bound.longest_move"] = old["diagonal_bound"], 0.0
    if old.get("phase") in (1, 2):
        scalars["probe_schedule.earliest"] = scalars["probe_schedule.latest"] = 0
    for listed in (each for by_parameter in buffers for each in by_parameter):
        listed[0] = "" if listed[0] in ("spectrum", "box_dual") else listed[0]


def _renamed(scalars: Scalars) -> Scalars:
    renamed = {}
    for key, value in scalars.items():
        section, _, name = key.partition(".")
        if name == "tensors":
            value = [[index, _renamed(tensor)] for index, tensor in value]
        renamed[_FORMAT_3.get(key, f"{_FORMAT_3.get(section, section)}.{name}")] = value
    return renamed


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
