"""Constants that are kept on the host, and go to a device once."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torch_apda.utils.autograd import is_traced

_copies = WeakTensorKeyDictionary()


def placed(data: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`data` in that precision and place, not to be written to. Any edit of `data` is noticed."""
    stays = not data.is_cpu or device.type == "cpu"
    if stays or data.requires_grad or not may_keep():
        return data.to(dtype).to(device)
    copies = _copies.setdefault(data if data._base is None else data._base, {})
    key = data.shape, data.stride(), data.storage_offset(), dtype, device
    # Edits through NumPy or `.data` bump no version, and comparing on the host makes no one wait.
    if key not in copies or not torch.equal(copies[key][0], data):
        with torch.inference_mode(False), torch.no_grad():
            copies[key] = data.clone(), data.to(dtype).to(device)
    return copies[key][1]


def constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A tensor of these numbers, not to be written to."""
    if may_keep():
        return _kept(values, dtype, device)
    return torch.tensor(values, dtype=dtype, device=device)


@functools.lru_cache(maxsize=4096)  # a GPU kernel needs a few for each shape of tensor
def _kept(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


def may_keep() -> bool:
    """What a tracer or a transform makes must not outlive it."""
    return not (is_traced() or torch._C._are_functorch_transforms_active())
