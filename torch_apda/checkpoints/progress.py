"""A param group's `progress` entry: all of a checkpoint that is no parameter's own tensor."""

import json
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_apda.checkpoints.scalars import Scalars


class Contents(NamedTuple):
    scalars: Scalars
    histories: list[Scalars]  # by parameter
    buffers: list[dict[str, Tensor]]  # by parameter; those on demand, whole


def encode(contents: Contents, device: torch.device) -> tuple[str, Tensor]:
    listed = [
        [[key, str(x.dtype).removeprefix("torch."), list(x.shape)] for key, x in buffers.items()]
        for buffers in contents.buffers
    ]
    text = json.dumps(
        {"scalars": contents.scalars, "histories": contents.histories, "buffers": listed}
    )
    tensors = [x for buffers in contents.buffers for x in buffers.values()]
    parts = [x.to(device).reshape(-1).view(torch.uint8) for x in tensors]
    return text, torch.cat([torch.zeros(0, dtype=torch.uint8, device=device), *parts])


def decode(entry: Any) -> Contents:
    text, data = entry
    parsed, start = json.loads(text), 0
    contents = Contents(parsed["scalars"], parsed["histories"], [])
    for listed in parsed["buffers"]:
        contents.buffers.append({})
        for key, dtype_name, shape in listed:
            x = torch.empty(shape, dtype=getattr(torch, dtype_name), device=data.device)
            x.view(-1).view(torch.uint8).copy_(data[start : start + x.nbytes])
            contents.buffers[-1][key], start = x, start + x.nbytes
    return contents
