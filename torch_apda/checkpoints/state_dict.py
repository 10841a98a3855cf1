"""Saving and loading a `state_dict`. `format.py` describes it."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torch_apda.checkpoints import scalars
from torch_apda.checkpoints.format import FORMAT_VERSION
from torch_apda.checkpoints.migration import Entries, migrate
from torch_apda.checkpoints.progress import Contents, decode, encode
from torch_apda.model.variable import VALUE
from torch_apda.problem.assembly import PARTS, Group
from torch_apda.problem.block import History
from torch_apda.problem.problem import Problem
from torch_apda.steppers.base import Stepper
from torch_apda.steppers.progress import Progress
from torch_apda.storage.ranks import whole

# These decide which buffers exist, so a checkpoint cannot change them.
_STRUCTURAL_OPTIONS = ("stochastic", "average")
_NOT_OPTIONS = ("params", "progress", "format_version", *PARTS)


class Snapshot(NamedTuple):
    """All of an optimizer but its options."""

    problem: Problem
    histories: dict[Tensor, History]
    progress: Progress
    stepper: Stepper


def export(packed: dict[str, Any], algorithm: str, snapshot: Snapshot) -> dict[str, Any]:
    """Turn what `torch.optim` has packed into a copy in our format."""
    problem, groups, state = snapshot.problem, [], {}
    common = scalars.read(snapshot.progress, snapshot.stepper)
    for live, group, signatures in zip(
        problem.groups, packed["param_groups"], problem.signatures, strict=True
    ):
        contents = Contents(common, [], [])
        for index, param in zip(group["params"], live["params"], strict=True):
            entries, on_demand = problem.state[param], problem.stores[param].on_demand
            state[index] = _copied({k: x for k, x in entries.items() if k not in on_demand})
            contents.buffers.append({k: whole(x) for k, x in entries.items() if k in on_demand})
            contents.histories.append(scalars.read(snapshot.histories.get(param, History())))
        ours = {
            "penalties": _description(algorithm, signatures),
            "progress": encode(contents, problem.device),
        }
        groups.append(group | dict.fromkeys(PARTS) | ours)
    return {"format_version": FORMAT_VERSION, "state": state, "param_groups": groups}


def load(
    state_dict: dict[str, Any],
    algorithm: str,
    problem: Problem,
    make_stepper: Callable[[Group], Stepper],
    fused: bool | None,
) -> tuple[Snapshot, list[Group]]:
    """Check all of `state_dict` against `problem`. Return a copy, and each group's options."""
    version, saved_groups = _version(state_dict), state_dict["param_groups"]
    _check_groups(saved_groups, algorithm, problem)
    options = problem.groups[0] | saved_groups[0]
    progress, stepper, state, histories = Progress(), make_stepper(options), {}, {}
    is_old = version < FORMAT_VERSION
    for saved, group in zip(saved_groups, problem.groups, strict=True):
        params = group["params"]
        states = [_entries(state_dict, *pair) for pair in zip(saved["params"], params, strict=True)]
        try:
            contents = migrate(version, saved, states) if is_old else decode(saved["progress"])
            scalars.write(contents.scalars, progress, stepper, allow_missing=is_old)
            for param, entries, history, buffers in zip(params, states, *contents[1:], strict=True):
                state[param], histories[param] = _copied(entries | buffers), History()
                scalars.write(history, histories[param], allow_missing=is_old)
        except (KeyError, RuntimeError, TypeError, ValueError) as error:
            raise _refusal("its progress record is incomplete") from error
    loaded = Problem(problem.groups, state, stepper.needs(options), fused, problem.cache)
    for param, entries in loaded.state.items():
        if state[param]:  # empty for a parameter that had always been frozen
            unsaved = loaded.stores[param].on_demand - state[param].keys()
            _check_entries(
                state[param], {k: entries[k] for k in entries if k not in unsaved}, param
            )
    kept = [{key: group[key] for key in group if key not in _NOT_OPTIONS} for group in saved_groups]
    return Snapshot(loaded, histories, progress, stepper), copy.deepcopy(kept)


def _entries(state_dict: dict[str, Any], key: Any, param: Tensor) -> Entries:
    if key not in state_dict["state"] and param.requires_grad:
        raise _refusal(f"it has no state for the parameter of shape {tuple(param.shape)}")
    # `torch.distributed.checkpoint` gives an empty dict for a key that it could not find.
    return {k: x for k, x in state_dict["state"].get(key, {}).items() if not isinstance(x, dict)}


def _description(algorithm: str, signatures: list[str]) -> str:
    return f"{algorithm}: {'; '.join(signatures) or 'no penalty'}"


def _copied(entries: Entries) -> Entries:
    return {key: x.detach().clone() if isinstance(x, Tensor) else x for key, x in entries.items()}


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"Cannot load this state_dict: {reason}. Build the optimizer as it was when saved. "
        "Nothing was changed."
    )


def _version(state_dict: dict[str, Any]) -> int:
    groups = state_dict.get("param_groups") or [{}]
    versions = [group.get("format_version") for group in groups]
    versions.append(state_dict.get("format_version", versions[0]))
    if "state" not in state_dict or not all(isinstance(version, int) for version in versions):
        raise _refusal("it has no format version, so no torch_apda optimizer wrote it")
    for version in versions:
        if not 1 <= version <= FORMAT_VERSION:
            raise ValueError(
                f"Cannot load this state_dict: it has format version {version}, and this "
                f"torch_apda reads versions up to {FORMAT_VERSION}. Install a newer torch_apda. "
                "Nothing was changed."
            )
    return versions[0]


def _check_groups(saved_groups: list[Group], algorithm: str, problem: Problem) -> None:
    saved_sizes = [len(group["params"]) for group in saved_groups]
    sizes = [len(group["params"]) for group in problem.groups]
    if saved_sizes != sizes:
        raise _refusal(f"its param groups hold {saved_sizes} parameters, and ours hold {sizes}")
    for saved, live, signatures in zip(
        saved_groups, problem.groups, problem.signatures, strict=True
    ):
        ours = _description(algorithm, signatures)
        if saved.get("penalties") != ours:
            raise _refusal(f"its penalties are [{saved.get('penalties')}], and ours are [{ours}]")
        for name in _STRUCTURAL_OPTIONS:
            if saved.get(name) != live.get(name):
                raise _refusal(f"it has {name}={saved.get(name)}, and we have {live.get(name)}")


def _check_entries(saved: dict[str, Any], expected: dict[str, Any], param: Tensor) -> None:
    label = f"the parameter of shape {tuple(param.shape)}"
    different = sorted((saved.keys() ^ expected.keys()) - {VALUE.key})
    if different:
        raise _refusal(f"for {label}, only one side has {', '.join(different)}")
    for key in filter(saved.__contains__, expected):  # in order: the first has the shape of param
        theirs, ours = (
            f"{'complex' if x.is_complex() else 'real'} with shape {tuple(x.shape)}"
            if isinstance(x, Tensor)
            else type(x).__name__
            for x in (saved[key], expected[key])
        )
        if theirs != ours:
            raise _refusal(f"for {label}, its {key} is {theirs}, and ours is {ours}")
