"""The `state_dict` format, version 5. It holds tensors and plain values only.

`state` has each parameter's tensors, under the keys of their `Buffer`s. Each param group has its
options, and besides:

- `format_version`;
- `penalties`: a description of the optimizer and its terms, in place of the objects;
- `progress`: a tuple of a JSON text, and some bytes as a fixed number of base64 strings.

The text has the scalars, the `histories` of the group's parameters, and a list of the `buffers`
that are allocated on demand. The bytes are those buffers, whole and end to end.

`torch.distributed.checkpoint` dictates that shape. It keeps nothing outside `state` and
`param_groups`, and loads only the keys that a new optimizer has. So no key may depend on the run,
and a key that format 2 lacks would make its directories unloadable. It pickles a tuple whole, and
loads it with no `map_location`, so a tensor in there would need the device that it was saved from.

Only what a user would lose is part of the format: the tensors in `state`, and the names below.
All else is what the heuristics have measured. The scalar `writer` says which code wrote that. The
same code reads it back, and so resumes bit for bit. Any other code skips it and measures afresh, so
a heuristic may be changed or deleted with no migration. So may a tensor in `state` that is idle.
"""

import base64
import dataclasses
import json
import re
import typing
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_apda._problem import SavedPoint
from torch_apda._utils import Named

FORMAT_VERSION = 5

LASTING_SCALARS = (
    # Counts and options.
    "progress.steps",
    "progress.age",
    "progress.peak_rate",
    "progress.warned",
    "caller.options",
    "history.stage",
    # The state of the published iterations.
    "progress.tau",
    "progress.sigma",
    "progress.smoothness",
    "progress.peak_x_norm",
    "unassisted.theta",
    "unassisted.total_tau",
    "balance.beta",
    "balance.is_measured",
    "fixed_momentum.t",
    # On kinks and minibatches: each tensor's `StepLength`, of which a reader takes what it knows.
    "adaptive.stepping_mode",
    "adam_metric.tensors",
    "adam_metric.annealing",
)
LASTING_BUFFERS = "mean_gradient", "mean_square", "origin"  # among those on demand

Scalars = Named

_PIECES = 16  # `torch.save` cannot write a string of over 4 GiB


@dataclass
class Caller:
    closure_makes_gradient: bool = True  # all of it, so that it can be called at other points
    watched_calls: int = 0  # of the closure
    # The shared options as pairs, as they were at the last step; the groups may since be edited.
    options: Sequence[tuple[str, Any]] = ()


def places(*records: Any) -> Iterator[tuple[str, Any, str]]:
    """Each key, with the record and the field that hold it, in these and their parts."""
    for record in records:
        section = "_".join(re.findall("[A-Z][^A-Z]*", type(record).__name__)).lower()
        for name in (field.name for field in dataclasses.fields(record)):
            value = getattr(record, name)
            parts = value if isinstance(value, list) else [value]
            if any(map(dataclasses.is_dataclass, parts)):
                yield from places(*parts)
            elif not isinstance(value, SavedPoint):  # whose tensors are in the state
                yield f"{section}.{name}", record, name


def read(*records: Any) -> Scalars:
    scalars = {}
    for key, record, name in places(*records):
        value = getattr(record, name)
        if isinstance(value, dict):  # records by parameter
            value = [[index, read(item)] for index, item in value.items()]
        scalars[key] = value.value if isinstance(value, Enum) else value
    return scalars


def write(scalars: Scalars, *records: Any) -> None:
    """Fill new records. A field that was not saved keeps its default."""
    for key, record, name in places(*records):
        if key not in scalars:
            continue
        default, value = getattr(record, name), scalars[key]
        if isinstance(default, dict):
            _, kind = typing.get_args(typing.get_type_hints(type(record))[name])
            for index, item in value:
                write(item, default.setdefault(index, kind()))
        else:
            is_converted = isinstance(default, tuple | list | Enum)
            setattr(record, name, type(default)(value) if is_converted else value)


class Contents(NamedTuple):
    scalars: Scalars
    histories: list[Scalars]  # by parameter
    buffers: list[dict[str, Tensor]]  # by parameter; those on demand, whole


def encode(contents: Contents) -> tuple[str, ...]:
    listed = [
        [[key, str(x.dtype).removeprefix("torch."), list(x.shape)] for key, x in buffers.items()]
        for buffers in contents.buffers
    ]
    text = json.dumps(contents._asdict() | {"buffers": listed})
    tensors = [x for buffers in contents.buffers for x in buffers.values()]
    parts = [x.cpu().reshape(-1).view(torch.uint8) for x in tensors]
    return as_strings(text, torch.cat([torch.zeros(0, dtype=torch.uint8, device="cpu"), *parts]))


def as_strings(text: str, data: Tensor) -> tuple[str, ...]:
    pieces = np.array_split(data.numpy(force=True), _PIECES)
    return text, *(base64.b64encode(piece.data).decode() for piece in pieces)


def decode(entry: Sequence[str]) -> Contents:
    """The buffers are on the CPU."""
    text, *pieces = entry
    data = torch.from_numpy(np.frombuffer(bytearray().join(map(base64.b64decode, pieces)), "u1"))
    parsed, start = json.loads(text), 0
    contents = Contents(parsed["scalars"], parsed["histories"], [])
    for listed in parsed["buffers"]:
        contents.buffers.append({})
        for key, dtype_name, shape in listed:
            x = torch.empty(shape, dtype=getattr(torch, dtype_name), device="cpu")
            x.view(-1).view(torch.uint8).copy_(data[start : start + x.nbytes])
            contents.buffers[-1][key] = x
            start += x.nbytes
    return contents
