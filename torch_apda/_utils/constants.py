"""Constants that are kept on the host: they go to a device once, and again after an edit.

An edit through NumPy or `.data` bumps no version, so only a comparison with a copy finds it.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torch_apda._utils.autograd import is_untransformed, may_keep

_T = TypeVar("_T")
_GLANCES = 32  # that together cover a tensor, row by row
_MOST_KEPT = 4  # of the things made from one tensor, such as a kernel's spectra at several sizes


class ComparingOnce:
    """A stretch of work, such as a step, in which each constant is compared at most once."""

    epoch = 0  # rises at each beginning and end
    under_way: ClassVar[list["ComparingOnce"]] = []

    def __enter__(self) -> None:
        ComparingOnce.epoch += 1
        self.under_way.append(self)

    def __exit__(self, *error: object) -> None:
        self.under_way.remove(self)
        ComparingOnce.epoch += 1


@dataclass
class _Seen:
    """A tensor as it was, and what has been made from it."""

    stamp: tuple[int, int]
    values: Tensor | None  # none off the host, where comparing would make the host wait
    epoch: int
    made: dict[Hashable, Any] = field(default_factory=dict)
    glances: int = 0

    def matches(self, data: Tensor, may_glance: bool) -> bool:
        if self.stamp != stamp_of(data):
            return False
        is_known, self.epoch = self.epoch == ComparingOnce.epoch, ComparingOnce.epoch
        if self.values is None or (is_known and ComparingOnce.under_way):
            return True
        if is_known and may_glance and data.ndim and len(data) >= _GLANCES:
            self.glances += 1
            rows = slice(self.glances % _GLANCES, None, _GLANCES)
            return _are_equal(self.values[rows], data[rows])
        return _are_equal(self.values, data)


def _are_equal(first: Tensor, second: Tensor) -> bool:
    """`torch.equal` takes six times as long as NumPy, which lacks bfloat16."""
    if first.dtype is torch.bfloat16:
        return torch.equal(first, second)
    return np.array_equal(first.numpy(force=True), second.numpy(force=True))


_seen = WeakTensorKeyDictionary()


def version_of(x: Tensor) -> int:
    """How often `x` has been edited in place. Inference tensors keep no count."""
    return 0 if x.is_inference() else x._version


def stamp_of(x: Tensor) -> tuple[int, int]:
    """Something that changes when `x` is edited in place, or given other memory by `x.data = `."""
    return version_of(x), x.data_ptr() if x.layout is torch.strided else 0


def derived(data: Tensor, key: Hashable, make: Callable[[], _T], may_glance: bool = False) -> _T:
    """What `make` returns, kept until `data` is edited. It must not be written to, or view `data`.

    With `may_glance`, repeated uses between two steps compare only some rows, each time others.
    """
    if (
        data.requires_grad
        or not is_untransformed(data)
        or (data.is_inference() and not data.is_cpu)
    ):
        return make()
    views = _seen.setdefault(data if data._base is None else data._base, {})
    key, data = (key, data.shape), data.squeeze()  # so that one comparison serves such views too
    view = data.shape, data.stride(), data.storage_offset(), data.dtype, data.is_conj()
    seen = views.get(view)
    if seen is None or not seen.matches(data, may_glance):
        with torch.inference_mode(False):
            values = data.clone() if data.is_cpu else None
        seen = views[view] = _Seen(stamp_of(data), values, ComparingOnce.epoch)
    made = seen.made
    if key not in made:
        made = seen.made = made if len(made) < _MOST_KEPT else {}
        with torch.inference_mode(False), torch.no_grad():
            made[key] = make()
    return made[key]


def placed(
    data: Tensor, dtype: torch.dtype, device: torch.device, may_glance: bool = False
) -> Tensor:
    """`data` in that precision and place, not to be written to."""

    def convert() -> Tensor:
        return data.to(dtype).to(device)  # in this order, for a device that lacks float64

    stays = not data.is_cpu or device.type == "cpu"
    return convert() if stays else derived(data, (dtype, device), convert, may_glance)


def constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A tensor of these numbers, not to be written to."""
    if may_keep():
        return _kept(values, dtype, device)
    return torch.tensor(values, dtype=dtype, device=device)


@functools.lru_cache(maxsize=4096)  # a GPU kernel needs a few for each shape of tensor
def _kept(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)
