"""The `state_dict` format.

Format 1 holds tensors and plain values only. `state` has each parameter's buffers and counters
under flat names. Each param group has its options, and besides:

- `format_version` and `progress` (the scalar state), because `torch.distributed.checkpoint` keeps
  nothing outside `state` and `param_groups`;
- under `penalties`, a description of the optimizer and its terms in place of the objects.
"""

import copy
import dataclasses
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torch_apda.problem.problem import PARTS, Problem
from torch_apda.problem.sharding import Layout

if TYPE_CHECKING:
    from torch_apda.optim.base import CompositeOptimizer

FORMAT_VERSION = 1

# These decide which buffers exist, so a checkpoint cannot change them.
_STRUCTURAL_OPTIONS = ("stochastic", "average")
_HALF_PRECISION_COPY = "value"


def _description(optimizer: "CompositeOptimizer", signatures: list[str]) -> str:
    return f"{optimizer._algorithm}: {'; '.join(signatures) or 'no penalty'}"


def _copied(entries: dict[str, Any]) -> dict[str, Any]:
    return {
        key: value.detach().clone() if isinstance(value, Tensor) else value
        for key, value in entries.items()
    }


def export(optimizer: Any, state_dict: dict[str, Any]) -> dict[str, Any]:
    """Turn what `torch.optim` packed into a snapshot in the current format."""
    signatures = optimizer._problem().signatures
    groups = []
    state = {}
    for live, packed, own in zip(
        optimizer.param_groups, state_dict["param_groups"], signatures, strict=True
    ):
        group = packed | dict.fromkeys(PARTS) | {"penalties": _description(optimizer, own)}
        groups.append(group | {"progress": dataclasses.asdict(optimizer._progress)})
        for index, param in zip(packed["params"], live["params"], strict=True):
            state[index] = _copied(optimizer.state[param])
    return {"format_version": FORMAT_VERSION, "state": state, "param_groups": groups}


def fitted(label: str, source: Any, target: Tensor, layout: Layout) -> Tensor:
    """A copy of this rank's part of `source`, in the form of `target`."""
    if not isinstance(source, Tensor) or source.shape != layout.shape:
        found = tuple(source.shape) if isinstance(source, Tensor) else type(source).__name__
        raise ValueError(f"{label} must have shape {tuple(layout.shape)}, got {found}.")
    if source.is_complex() and not target.is_complex():
        raise ValueError(f"{label} must be real, got dtype {source.dtype}.")
    return layout.local(source.detach()).to(target, copy=True)


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"Cannot load this state_dict: {reason}. Build the optimizer as it was when saved. "
        "Nothing was changed."
    )


def _check_version(state_dict: dict[str, Any]) -> None:
    groups = state_dict.get("param_groups") or [{}]
    versions = [group.get("format_version") for group in groups]
    versions.append(state_dict.get("format_version", FORMAT_VERSION))
    if "state" not in state_dict or not all(isinstance(version, int) for version in versions):
        raise _refusal("it has no format version, so no torch_apda optimizer wrote it")
    if set(versions) != {FORMAT_VERSION}:
        found = next(version for version in versions if version != FORMAT_VERSION)
        raise ValueError(
            f"Cannot load this state_dict: it has format version {found}, and this torch_apda "
            f"reads version {FORMAT_VERSION}. Install a newer torch_apda. Nothing was changed."
        )


def _check_groups(optimizer: "CompositeOptimizer", saved_groups: list[dict[str, Any]]) -> None:
    saved_sizes = [len(group["params"]) for group in saved_groups]
    sizes = [len(group["params"]) for group in optimizer.param_groups]
    if saved_sizes != sizes:
        raise _refusal(f"its param groups hold {saved_sizes} parameters, and ours hold {sizes}")
    fields = {field.name for field in dataclasses.fields(optimizer._progress)}
    for saved, live, signatures in zip(
        saved_groups, optimizer.param_groups, optimizer._problem().signatures, strict=True
    ):
        ours = _description(optimizer, signatures)
        if saved.get("penalties") != ours:
            raise _refusal(f"its penalties are [{saved.get('penalties')}], and ours are [{ours}]")
        for name in _STRUCTURAL_OPTIONS:
            if saved.get(name) != live.get(name):
                raise _refusal(f"it has {name}={saved.get(name)}, and we have {live.get(name)}")
        if set(saved.get("progress", ())) != fields:
            raise _refusal("its progress record is incomplete")


def _check_entries(saved: dict[str, Any], own: dict[str, Any], param: Tensor) -> None:
    label = f"the parameter of shape {tuple(param.shape)}"
    different = sorted((saved.keys() ^ own.keys()) - {_HALF_PRECISION_COPY})
    if different:
        raise _refusal(f"for {label}, only one side has {', '.join(different)}")
    for key in filter(saved.__contains__, own):  # in order: the first has the shape of param
        theirs, ours = (
            f"{'complex' if x.is_complex() else 'real'} with shape {tuple(x.shape)}"
            if isinstance(x, Tensor)
            else type(x).__name__
            for x in (saved[key], own[key])
        )
        if theirs != ours:
            raise _refusal(f"for {label}, its {key} is {theirs}, and ours is {ours}")


def restore(optimizer: "CompositeOptimizer", state_dict: dict[str, Any]) -> None:
    """Check all of `state_dict`, and only then copy it into `optimizer`."""
    _check_version(state_dict)
    saved_groups = state_dict["param_groups"]
    _check_groups(optimizer, saved_groups)
    saved = {}
    for saved_group, group in zip(saved_groups, optimizer.param_groups, strict=True):
        for key, param in zip(saved_group["params"], group["params"], strict=True):
            if key not in state_dict["state"] and param.requires_grad:
                raise _refusal(f"it has no state for the parameter of shape {tuple(param.shape)}")
            saved[param] = _copied(state_dict["state"].get(key, {}))
    problem = Problem(optimizer.param_groups, saved, optimizer._needs, optimizer._problem().cache)
    for param, entries in problem.state.items():
        if saved[param]:  # empty for a parameter that had always been frozen
            _check_entries(saved[param], entries, param)
    optimizer._adopt(problem)
    vars(optimizer._progress).update(copy.deepcopy(saved_groups[0]["progress"]))
    for saved_group, group in zip(saved_groups, optimizer.param_groups, strict=True):
        for key, value in saved_group.items():
            if key not in ("params", "progress", *PARTS):
                group[key] = copy.deepcopy(value)
