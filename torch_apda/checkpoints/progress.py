"""A param group's `progress` entry: all of a checkpoint that is no parameter's own tensor."""

import base64
import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_apda.checkpoints.scalars import Scalars

_PIECES = 16  # `torch.save` cannot write a string of over 4 GiB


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
