"""Other states in which Adam's moments are found: PyTorch's, and that of our format 4."""

import torch
from torch import Tensor

from torch_apda._methods.adam.options import DEFAULTS, settings
from torch_apda._problem import Group, Groups, State
from torch_apda._utils import Named
from torch_apda._variables import EXP_AVG, EXP_AVG_SQ

_COUNTS, _STEPS = "adam_metric.tensors", "step_length.steps"
_HOW_TO_RUN = "foreach", "fused", "capturable", "differentiable"  # which change no step


def is_pytorchs(state_dict: Named) -> bool:
    """Of PyTorch's optimizers, only Adam and AdamW have the option `amsgrad`."""
    groups = state_dict.get("param_groups") or [{}]
    are_adams = all("amsgrad" in group and "format_version" not in group for group in groups)
    return are_adams and "state" in state_dict


def with_options(ours: Group, theirs: Group) -> Group:
    group = ours | {key: value for key, value in theirs.items() if key not in _HOW_TO_RUN}
    settings(group)  # which checks them
    return group


def with_moments(blank: dict[str, Tensor], theirs: Named) -> dict[str, Tensor]:
    """Zeros stand in for the moments only if Adam has not stepped the parameter."""
    kept = {k: x for k, x in blank.items() if not theirs or k not in (EXP_AVG.key, EXP_AVG_SQ.key)}
    return kept | {key: x for key, x in theirs.items() if key != "step"}


def counts_of(state_dict: Named) -> Named:
    """As the scalars of our format."""
    keys = [key for group in state_dict["param_groups"] for key in group["params"]]
    counts = [int(state_dict["state"].get(key, {}).get("step", 0)) for key in keys]
    tensors = [[index, {_STEPS: count}] for index, count in enumerate(counts)]
    return {_COUNTS: tensors, "progress.steps": max(counts, default=0)}


def migrate(groups: Groups, scalars: Named, state: State) -> None:
    """In place. Format 4 kept the means without their bias, and one mean square for a complex."""
    records = dict(scalars.get(_COUNTS, ()))
    params = [(param, group) for group in groups for param in group["params"]]
    for index, (param, group) in enumerate(params):
        entries, record = state.get(param, {}), records.get(index, {})
        if group.get("adam") and {"previous_gradient", "mean_square"} <= entries.keys():
            mean, squares = entries.pop("previous_gradient"), entries.pop("mean_square")
            squares = squares * (
                1 - group.get("betas", DEFAULTS["betas"])[1] ** record.get(_STEPS, 0)
            )
            entries[EXP_AVG.key] = mean * record.get("step_length.momentum_mass", 0.0)
            entries[EXP_AVG_SQ.key] = (
                torch.complex(squares, squares) / 2 if mean.is_complex() else squares
            )
