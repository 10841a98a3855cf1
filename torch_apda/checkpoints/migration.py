"""From older `state_dict` formats to the current one.

Format 1 kept all scalars in one flat dict, `progress`, and had no buffers on demand.
"""

import dataclasses
from typing import Any

import torch

from torch_apda.steppers.base import Stepper
from torch_apda.steppers.progress import Progress

# Format 1's name for each field that has one, by the class that now holds the field.
_FORMAT_1_NAMES = {
    "Progress": {
        **{field.name: field.name for field in dataclasses.fields(Progress)},
        "radius": "reach",
    },
    "PrimalDual": {"theta": "theta", "total_tau": "total_tau"},
    "Balance": {
        **{name: name for name in ("beta", "next_update", "log_smoothness", "log_count", "anchor")},
        "is_measured": "beta_measured",
        "updates": "beta_updates",
    },
    "Accelerated": {"last_distance": "longest_way", "dual_force": "pull", "went_back": "went_back"},
    "StepBound": {
        "value": "bound",
        "first": "first_bound",
        "is_warming_up": "opening",
        "stable_steps": "calm",
    },
    "Momentum": {"steps": "run"},
    "InnerSolver": {"is_accurate": "accurate", "repeats": "repeats"},
    "Safeguard": {
        "is_cautious": "cautious",
        "first_residual": "first_residual",
        "accelerated_steps": "bold_steps",
    },
    "FixedMomentum": {"t": "t"},
    **{name: {"has_warned": "warned"} for name in ("Adaptive", "Unassisted", "SameBatch")},
}
_ADAPTIVE_ONLY = {"reach": 0.0, "force": 0.0}  # the fixed-step optimizers had neither


def _nested(record: Any, flat: dict[str, Any]) -> dict[str, Any]:
    names, values = _FORMAT_1_NAMES.get(type(record).__name__, {}), {}
    for field in dataclasses.fields(record):
        own = getattr(record, field.name)
        if dataclasses.is_dataclass(own):
            values[field.name] = _nested(own, flat)
        else:
            values[field.name] = flat[names[field.name]] if field.name in names else own
    return values


def _with_distance_buffers(entries: dict[str, Any]) -> dict[str, Any]:
    """Minibatch steps now measure from an origin, which is taken at the next step."""
    entries = dict(entries)
    for key in [key for key in entries if key.endswith("mean_square")]:
        prefix = key.removesuffix("mean_square")
        entries[key] = entries[key].real
        for name in ("origin", "correlation"):
            entries[prefix + name] = torch.zeros_like(entries[f"{prefix}previous"])
    return entries


def from_format_1(state_dict: dict[str, Any], stepper: Stepper) -> dict[str, Any]:
    """`stepper` is a new one of the kind that the checkpoint's options call for."""
    groups = []
    for group in state_dict["param_groups"]:
        flat = _ADAPTIVE_ONLY | group["progress"]
        on_demand: list[dict[str, Any]] = [{} for _ in group["params"]]
        progress = _nested(Progress(), flat), _nested(stepper, flat), on_demand
        groups.append(group | {"progress": progress})
    state = {key: _with_distance_buffers(entries) for key, entries in state_dict["state"].items()}
    return {"state": state, "param_groups": groups}
