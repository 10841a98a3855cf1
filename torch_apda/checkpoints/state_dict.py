"""The `state_dict` format.

Format 2 holds tensors and plain values only. `state` has each parameter's buffers and counters
under flat names. Each param group has its options, and besides:

- `format_version` and `progress`, because `torch.distributed.checkpoint` keeps nothing outside
  `state` and `param_groups`;
- under `penalties`, a description of the optimizer and its terms in place of the objects.

That library loads only the keys that a new optimizer has, and takes a tuple as one value. So
`progress` is a tuple: the shared scalars, the stepper's, and the buffers that are allocated on
demand, whole, as a list of dicts by parameter.
"""

import copy
import dataclasses
import typing
from typing import Any, NamedTuple

from torch import Tensor

from torch_apda.checkpoints import migration
from torch_apda.problem.assembly import PARTS, Group, Needs
from torch_apda.problem.problem import Problem, State
from torch_apda.steppers.base import Stepper
from torch_apda.steppers.progress import Progress
from torch_apda.storage.layout import Layout
from torch_apda.storage.ranks import whole

FORMAT_VERSION = 2

# These decide which buffers exist, so a checkpoint cannot change them.
_STRUCTURAL_OPTIONS = ("stochastic", "average")
_HALF_PRECISION_COPY = "value"


class Loaded(NamedTuple):
    """A checkpoint that has passed every check."""

    problem: Problem
    progress: Progress
    stepper: Stepper
    options: list[dict[str, Any]]  # by group


def _description(algorithm: str, signatures: list[str]) -> str:
    return f"{algorithm}: {'; '.join(signatures) or 'no penalty'}"


def _copied(entries: dict[str, Any]) -> dict[str, Any]:
    return {
        key: value.detach().clone() if isinstance(value, Tensor) else value
        for key, value in entries.items()
    }


def export(
    packed: dict[str, Any], algorithm: str, problem: Problem, state: State, *scalars: Any
) -> dict[str, Any]:
    """Turn what `torch.optim` packed into a snapshot. `scalars` are the progress and stepper."""
    groups, saved = [], {}
    for live, group, signatures in zip(
        problem.groups, packed["param_groups"], problem.signatures, strict=True
    ):
        on_demand = []
        for index, param in zip(group["params"], live["params"], strict=True):
            entries = saved[index] = _copied(state[param])
            keys = [key for key in entries if key in problem.stores[param].on_demand]
            on_demand.append({key: whole(entries.pop(key)) for key in keys})
        group = group | dict.fromkeys(PARTS) | {"penalties": _description(algorithm, signatures)}
        groups.append(group | {"progress": (*map(dataclasses.asdict, scalars), on_demand)})
    return {"format_version": FORMAT_VERSION, "state": saved, "param_groups": groups}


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
    for saved, live, own in zip(saved_groups, problem.groups, problem.signatures, strict=True):
        ours = _description(algorithm, own)
        if saved.get("penalties") != ours:
            raise _refusal(f"its penalties are [{saved.get('penalties')}], and ours are [{ours}]")
        for name in _STRUCTURAL_OPTIONS:
            if saved.get(name) != live.get(name):
                raise _refusal(f"it has {name}={saved.get(name)}, and we have {live.get(name)}")


def _filled(record: Any, saved: Any) -> Any:
    """A copy of the dataclass `record`, with the values of `dataclasses.asdict` of another."""
    fields = dataclasses.fields(record)
    if not isinstance(saved, dict) or saved.keys() != {field.name for field in fields}:
        raise _refusal("its progress record is incomplete")
    values = {}
    for field in fields:
        own, value = getattr(record, field.name), saved[field.name]
        if dataclasses.is_dataclass(own):
            value = _filled(own, value)
        elif isinstance(own, dict):
            kind = typing.get_args(field.type)[1]
            value = {key: _filled(kind(), item) for key, item in value.items()}
        values[field.name] = copy.copy(value)
    return type(record)(**values)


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


def load(
    state_dict: dict[str, Any],
    algorithm: str,
    problem: Problem,
    plan: typing.Callable[[Group], tuple[Needs, Stepper]],
) -> Loaded:
    """Check all of `state_dict` against `problem`, and copy it. `plan` interprets its options."""
    version = _version(state_dict)
    _check_groups(state_dict["param_groups"], algorithm, problem)
    needs, stepper = plan(problem.groups[0] | state_dict["param_groups"][0])
    try:
        if version == 1:
            state_dict = migration.from_format_1(state_dict, stepper)
        saved_groups = state_dict["param_groups"]
        progress, stepper_record, _ = saved_groups[0]["progress"]
    except (KeyError, TypeError, ValueError) as error:
        raise _refusal("its progress record is incomplete") from error
    saved = {}
    for saved_group, group in zip(saved_groups, problem.groups, strict=True):
        for key, param, on_demand in zip(
            saved_group["params"], group["params"], saved_group["progress"][-1], strict=True
        ):
            if key not in state_dict["state"] and param.requires_grad:
                raise _refusal(f"it has no state for the parameter of shape {tuple(param.shape)}")
            # `torch.distributed.checkpoint` gives an empty dict for a key that it could not find.
            entries = state_dict["state"].get(key, {}).items()
            saved[param] = _copied(
                {k: v for k, v in entries if not isinstance(v, dict)} | on_demand
            )
    loaded = Problem(problem.groups, saved, needs, problem.cache)
    for param, entries in loaded.state.items():
        if saved[param]:  # empty for a parameter that had always been frozen
            unsaved = loaded.stores[param].on_demand - saved[param].keys()
            _check_entries(
                saved[param], {k: entries[k] for k in entries if k not in unsaved}, param
            )
    kept_out = ("params", "progress", "format_version", *PARTS)
    options = [
        copy.deepcopy({key: value for key, value in group.items() if key not in kept_out})
        for group in saved_groups
    ]
    return Loaded(loaded, _filled(Progress(), progress), _filled(stepper, stepper_record), options)
