"""Saving and loading a `state_dict`. `format.py` describes it."""

import copy
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_apda._methods.adam import states as adams
from torch_apda._methods.base import Stepper
from torch_apda._problem import (
    PARTS,
    Group,
    Groups,
    History,
    Needs,
    Options,
    Problem,
    Progress,
    Stage,
)
from torch_apda._utils import Named, __version__
from torch_apda._variables import VALUE, whole
from torch_apda.optim._checkpoints import format
from torch_apda.optim._checkpoints.format import (
    FORMAT_VERSION,
    LASTING_BUFFERS,
    LASTING_SCALARS,
    Caller,
    Contents,
    encode,
)
from torch_apda.optim._checkpoints.migration import Entries, contents_of, implied_scalars
from torch_apda.penalties.base import in_public_terms

# These decide which buffers exist, so a checkpoint cannot change them.
_STRUCTURAL_OPTIONS = ("stochastic", "average")
_NOT_OPTIONS = ("params", "progress", "format_version", "preconditioner", *PARTS)


class Snapshot(NamedTuple):
    """All of an optimizer but its param groups."""

    problem: Problem
    histories: dict[Tensor, History]
    progress: Progress
    stepper: Stepper
    caller: Caller


class Target(NamedTuple):
    """The optimizer that a checkpoint is loaded into."""

    problem: Problem  # its last set-up
    options: Options  # those that all groups share
    make_stepper: Callable[[Options], Stepper]
    fused: bool | None


class Saved(NamedTuple):
    """One parameter's part of a checkpoint."""

    entries: Entries  # with the buffers on demand
    history: format.Scalars


def export(packed: Named, algorithm: str, snapshot: Snapshot) -> Named:
    """Turn what `torch.optim` has packed into a copy in our format."""
    problem, groups, state = snapshot.problem, [], {}
    common = format.read(snapshot.progress, snapshot.stepper, snapshot.caller)
    common["writer"] = _writer(snapshot.stepper)
    for live, group, signatures in zip(
        problem.groups, packed["param_groups"], problem.signatures, strict=True
    ):
        contents = Contents(common, [], [])
        for index, param in zip(group["params"], live["params"], strict=True):
            entries, on_demand = problem.state[param], problem.stores[param].on_demand
            state[index] = _copied({k: x for k, x in entries.items() if k not in on_demand})
            contents.buffers.append({k: whole(entries[k]) for k in sorted(on_demand & {*entries})})
            contents.histories.append(format.read(snapshot.histories.get(param, History())))
        ours = _bookkeeping(algorithm, signatures, contents)
        objects = [name for name in (*PARTS, "preconditioner") if name in group]
        groups.append(group | dict.fromkeys(objects) | ours)
    return {"format_version": FORMAT_VERSION, "state": state, "param_groups": groups}


def load(state_dict: Named, algorithm: str, target: Target) -> tuple[Snapshot, Groups]:
    """Check all of `state_dict` against `target`. Return a copy, and each group's options."""
    if adams.is_pytorchs(state_dict):
        state_dict = _as_ours(state_dict, algorithm, target)
    version, saved_groups = _version(state_dict), state_dict["param_groups"]
    _check_groups(saved_groups, algorithm, target.problem)
    common: format.Scalars = {}
    parts = {}
    for saved, group in zip(saved_groups, target.problem.groups, strict=True):
        params = group["params"]
        states = [_entries(state_dict, *pair) for pair in zip(saved["params"], params, strict=True)]
        with _reading():
            common, *rest = contents_of(version, saved, states)
            for param, entries, history, buffers in zip(params, states, *rest, strict=True):
                parts[param] = Saved(entries | buffers, history)
    common |= implied_scalars(version, common, len(parts))
    kept = [{key: group[key] for key in group if key not in _NOT_OPTIONS} for group in saved_groups]
    if "caller.options" not in common:  # only the first group's counted
        shared = {name: kept[0].get(name, value) for name, value in target.options.items()}
        common["caller.options"] = [*shared.items()]
        kept = [{key: shared.get(key, value) for key, value in group.items()} for group in kept]
    for live, saved in zip(target.problem.groups, kept, strict=True):
        if "adam" in live:  # the saved lr means what it meant then
            saved.setdefault("adam", False)
    with _with_options(target.problem.groups, kept):
        return assembled(common, parts, target), copy.deepcopy(kept)


def _as_ours(state_dict: Named, algorithm: str, target: Target) -> Named:
    """A state of `torch.optim.Adam`, as ours would be if its duals were still zero."""
    problem, saved_groups = target.problem, state_dict["param_groups"]
    _check_sizes(saved_groups, problem)
    if not all(group.get("adam") for group in problem.groups):
        raise ValueError(
            "This is a state_dict of Adam or AdamW. To carry on from it, build the optimizer with "
            "adam=True for every param group. Nothing was changed."
        )
    state, groups = {}, []
    common = adams.counts_of(state_dict) | {"caller.options": [*target.options.items()]}
    for saved, live, signatures in zip(
        saved_groups, problem.groups, problem.signatures, strict=True
    ):
        for key, param in zip(saved["params"], live["params"], strict=True):
            blank = {name: torch.zeros_like(x) for name, x in problem.state[param].items()}
            state[key] = adams.with_moments(blank, state_dict["state"].get(key, {}))
        none: list[Any] = [{} for _ in saved["params"]]
        ours = _bookkeeping(algorithm, signatures, Contents(common, none, none))
        groups.append(adams.with_options(live, saved) | ours)
    return {"state": state, "param_groups": groups}


@contextmanager
def _with_options(groups: Groups, options: Groups) -> Iterator[None]:
    """For a while, since `adam` and `amsgrad` decide which buffers a parameter has."""
    originals = [dict(group) for group in groups]
    try:
        for group, saved in zip(groups, options, strict=True):
            group.update(saved)
        yield
    finally:
        for group, original in zip(groups, originals, strict=True):
            group.clear()
            group.update(original)


def assembled(common: format.Scalars, parts: dict[Tensor, Saved], target: Target) -> Snapshot:
    """A new optimizer's records and buffers, filled from a checkpoint's and checked."""
    options = target.options | dict(common.get("caller.options", ()))
    progress, stepper, caller = Progress(), target.make_stepper(options), Caller()
    histories, needs = {param: History() for param in parts}, stepper.needs(options)
    adams.migrate(target.problem.groups, common, {p: x.entries for p, x in parts.items()})
    if is_foreign := common.get("writer") != _writer(stepper):
        common, parts = _lasting(common, parts, needs)
    with _reading():
        format.write(common | {"caller.options": options.items()}, progress, stepper, caller)
        for param, part in parts.items():
            format.write(part.history, histories[param])

    state, last = {param: _copied(part.entries) for param, part in parts.items()}, target.problem
    loaded = Problem(last.groups, state, needs, target.fused, last.cache)
    for param, entries in loaded.state.items():
        saved = state.get(param, {})  # empty for a parameter that had always been frozen
        if saved or histories.get(param, History()).stage != Stage.UNSTARTED:
            unsaved = loaded.stores[param].on_demand - saved.keys()
            _check_entries(saved, {k: entries[k] for k in entries if k not in unsaved}, param)
    if is_foreign and needs.on_demand:  # it has steps in a metric, which is measured afresh
        progress.change_metric()
    return Snapshot(loaded, histories, progress, stepper, caller)


def _writer(stepper: Stepper) -> str:
    """The release, and a checksum of its fields, which also tells most commits apart."""
    keys = sorted(key for key, *_ in format.places(Progress(), Caller(), History(), stepper))
    return f"{__version__} {zlib.crc32(' '.join(keys).encode()):08x}"


def _lasting(
    common: format.Scalars, parts: dict[Tensor, Saved], needs: Needs
) -> tuple[format.Scalars, dict[Tensor, Saved]]:
    """All but what another release's heuristics have measured."""

    def kept(saved: format.Scalars) -> format.Scalars:
        return {key: saved[key] for key in LASTING_SCALARS if key in saved}

    measured = {buffer.key for buffer in needs.on_demand} - {*LASTING_BUFFERS}
    return kept(common), {
        param: Saved({k: x for k, x in entries.items() if k not in measured}, kept(history))
        for param, (entries, history) in parts.items()
    }


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise _refusal("its progress record is incomplete") from error


def _entries(state_dict: Named, key: Any, param: Tensor) -> Entries:
    if key not in state_dict["state"] and param.requires_grad:
        raise _refusal(f"it has no state for the parameter of shape {tuple(param.shape)}")
    # `torch.distributed.checkpoint` gives an empty dict for a key that it could not find, and a
    # tuple is only for ZeRO to read.
    entries = state_dict["state"].get(key, {})
    return {k: x for k, x in entries.items() if not isinstance(x, dict | tuple)}


def _bookkeeping(algorithm: str, signatures: list[str], contents: Contents) -> Group:
    """The keys that the format adds to a param group."""
    return {
        "format_version": FORMAT_VERSION,
        "penalties": _description(algorithm, signatures),
        "progress": encode(contents),
    }


def _description(algorithm: str, signatures: list[str]) -> str:
    return f"{algorithm}: {'; '.join(signatures) or 'no penalty'}"


def _copied(entries: Entries) -> Entries:
    return {key: x.detach().clone() if isinstance(x, Tensor) else x for key, x in entries.items()}


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"Cannot load this state_dict: {reason}. Build the optimizer as it was when saved. "
        "Nothing was changed."
    )


def _version(state_dict: Named) -> int:
    groups = state_dict.get("param_groups") or [{}]
    versions = [group.get("format_version") for group in groups]
    versions.append(state_dict.get("format_version", versions[0]))
    if "state" not in state_dict or not all(isinstance(version, int) for version in versions):
        raise _refusal("it has no format version, so no torch_apda optimizer wrote it")
    for version in versions:
        check_version(version)
    return versions[0]


def check_version(version: int) -> None:
    if not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"Cannot load this state_dict: it has format version {version}, and this "
            f"torch_apda reads versions up to {FORMAT_VERSION}. Install a newer torch_apda. "
            "Nothing was changed."
        )


def _check_sizes(saved_groups: Groups, problem: Problem) -> None:
    saved_sizes = [len(group["params"]) for group in saved_groups]
    sizes = [len(group["params"]) for group in problem.groups]
    if saved_sizes != sizes:
        raise _refusal(f"its param groups hold {saved_sizes} parameters, and ours hold {sizes}")


def _check_groups(saved_groups: Groups, algorithm: str, problem: Problem) -> None:
    _check_sizes(saved_groups, problem)
    for saved, live, signatures in zip(
        saved_groups, problem.groups, problem.signatures, strict=True
    ):
        ours = _description(algorithm, signatures)
        if saved.get("penalties") != ours:
            both = f"its penalties are [{saved.get('penalties')}], and ours are [{ours}]"
            raise _refusal(in_public_terms(both))
        for name in _STRUCTURAL_OPTIONS:
            if saved.get(name) != live.get(name):
                raise _refusal(f"it has {name}={saved.get(name)}, and we have {live.get(name)}")


def _check_entries(saved: Named, expected: Named, param: Tensor) -> None:
    label = f"the parameter of shape {tuple(param.shape)}"
    if missing := sorted(expected.keys() - saved.keys() - {VALUE.key}):
        raise _refusal(f"for {label}, only one side has {', '.join(missing)}")
    for key in filter(saved.__contains__, expected):  # in order: the first has the shape of param
        theirs, ours = (
            f"{'complex' if x.is_complex() else 'real'} with shape {tuple(x.shape)}"
            if isinstance(x, Tensor)
            else type(x).__name__
            for x in (saved[key], expected[key])
        )
        if theirs != ours:
            raise _refusal(f"for {label}, its {key} is {theirs}, and ours is {ours}")
