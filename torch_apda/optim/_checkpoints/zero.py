"""Checkpoints under `ZeroRedundancyOptimizer`, which gives each rank some of the parameters.

It saves only the parameters' states, and loads them by assigning to `optimizer.state`. So under it
each saved state carries its own `progress`, which the next set-up finds.
"""

import sys
import traceback

from torch_apda._problem import State
from torch_apda._utils import Named
from torch_apda.optim._checkpoints.format import FORMAT_VERSION, Contents, decode, encode
from torch_apda.optim._checkpoints.migration import contents_of
from torch_apda.optim._checkpoints.state_dict import (
    Saved,
    Snapshot,
    Target,
    assembled,
    check_version,
)

_MODULE = "torch.distributed.optim.zero_redundancy_optimizer"
_SHARED = "progress.steps", "progress.peak_rate", "caller.options"  # by all ranks
_KEY, _LENGTHS = "progress", "adam_metric.tensors"


def is_the_caller() -> bool:
    """It leaves no mark on the optimizer that it builds, so only the stack tells."""
    frames = traceback.walk_stack(sys._getframe()) if _MODULE in sys.modules else ()
    return any(frame.f_globals.get("__name__") == _MODULE for frame, _ in frames)


def spread(state_dict: Named) -> None:
    """Give each parameter's state its own part of its group's `progress`."""
    state = state_dict["state"]
    for group in state_dict["param_groups"]:
        common, *rest = decode(group["progress"])
        lengths = dict(common.pop(_LENGTHS, ()))
        for index, history, buffers in zip(group["params"], *rest, strict=True):
            own = {"place": [index, len(state)], _LENGTHS: []}
            own[_LENGTHS] += [[index, lengths[index]]] if index in lengths else []
            contents = Contents(common | own, [history], [buffers])
            state[index][_KEY] = FORMAT_VERSION, *encode(contents)


def was_loaded(state: State) -> bool:
    return any(entries and _KEY in entries for entries in state.values())


def load(state: State, target: Target) -> Snapshot:
    """If the parameters were shared out in another way, each keeps only what is its own."""
    groups = {param: group for group in target.problem.groups for param in group["params"]}
    commons, lengths, parts, on_demand, is_as_saved = [], [], {}, {}, True
    for index, (param, group) in enumerate(groups.items()):
        entries = dict(state.get(param) or {})
        if _KEY not in entries:
            is_as_saved = False
            continue
        version, *progress = entries.pop(_KEY)
        check_version(version)
        saved = group | {"progress": progress}
        common, (history,), (on_demand[param],) = contents_of(version, saved, [entries])
        is_as_saved &= common.pop("place") == [index, len(groups)]
        lengths += [[index, length] for _, length in common.pop(_LENGTHS)]
        commons.append(common)
        parts[param] = Saved(entries, history)
    common = commons[0]
    if is_as_saved and all(other == common for other in commons):
        for param, part in parts.items():
            part.entries.update(on_demand[param])
    else:
        common = {key: common[key] for key in _SHARED}
    return assembled(common | {_LENGTHS: lengths}, parts, target)
