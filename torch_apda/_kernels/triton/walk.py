"""A walk over one grid: its tiles, its arguments as kernels take them, and the launch."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_apda._kernels.grid import Coefficient
from torch_apda._kernels.triton import tiles
from torch_apda._kernels.triton.records import SUMS_A_PROGRAM, Data, Map, Plan, Tally
from torch_apda._utils import Tensors, as_real, constant, placed
from torch_apda._variables import Space

_NARROW_SIZE = 2**30  # below it offsets take 32 bits, with room for lanes beyond the grid
_WARPS, _WIDEST_WARP = 8, 64
_MOST_REGISTERS = 255  # all there are; unless told so, ptxas spills a few to reach a round number

_arrivals: dict[Any, Tensor] = {}  # by device and stream, since a stream's launches never overlap


class Walk:
    def __init__(
        self,
        space: Space,
        shape: tuple[int, ...],
        plan: Plan,
        sweeping: Plan,
        factors: tuple[Coefficient, ...],
    ) -> None:
        """`shape` is that of one plane of the `space`, by the plan's axes."""
        self.space, self.shape, self.factors = space, shape, factors
        self.plan, self.sweeping = plan, sweeping
        self.device, self.dtype, self.size = space.device, space.dtype.to_real(), math.prod(shape)
        self.index_dtype = torch.int32 if self.size < _NARROW_SIZE else torch.int64
        self.reach = tiles.reach(sweeping.axes, shape) if sweeping.has_halo else 1
        self.tiles = tiles.count(plan.axes, shape)
        with torch.inference_mode(False):  # the taps' gates never change
            self._factor_maps = tuple(
                self._map(x.data) if isinstance(x.data, Tensor) else None for x in factors
            )
        self._device_module = torch.get_device_module(self.device)

    def variant(self, coefficients: Sequence[Coefficient], *options: bool) -> "Variant":
        maps, plans = tuple(map(is_map, coefficients)), (self.plan, self.sweeping)
        return Variant(self.device, self.dtype, self.index_dtype, plans, maps, options)

    def data(self, coefficients: Sequence[Coefficient]) -> Data:
        """Only numbers that have changed are sent, and nothing is read back."""
        numbers = (*map(number_of, coefficients), *(x.factor for x in self.factors))
        return Data(
            constant(self.shape, self.index_dtype, self.device),
            constant(numbers, self.dtype, self.device),
            tuple(self._map(x.data) if is_map(x) else None for x in coefficients)
            + self._factor_maps,
        )

    def _map(self, data: Any) -> Map:
        shape = self.space.shape
        data = placed(data, self.dtype, self.device).resolve_neg().contiguous()
        data = data.reshape(data.shape[-len(shape) :] if shape else ())
        pairs = data[..., None].expand(*shape, 1 + self.space.dtype.is_complex)
        entries = pairs.reshape(self.shape)  # a copy only if it broadcasts along part of an axis
        return Map(entries, constant(entries.stride(), self.index_dtype, self.device))

    def array(self, x: Tensor, planes: int = 1) -> Tensor:
        """`x` as real numbers. A kernel checks no address, so this does."""
        real = as_real(x)
        fits = real.numel() == self.size * planes and real.is_contiguous()
        is_here = real.dtype is self.dtype and real.device == self.device
        if not (fits and is_here and real.untyped_storage().nbytes()):
            raise ValueError(
                f"A kernel refused its arguments: it needs {self.size * planes} contiguous numbers "
                f"of {self.dtype} on {self.device}, but got a {x.dtype} tensor of shape "
                f"{tuple(x.shape)} on {x.device}. Do not resize or free the state's tensors."
            )
        return real.resolve_neg()

    def planes(self, xs: Sequence[Tensor]) -> Tensors:
        """An `array` for each variable."""
        return tuple(self.array(*pair) for pair in zip(xs, self.plan.planes, strict=True))

    def components(self, ys: Sequence[Tensor]) -> Tensors:
        """An `array` for each term."""
        pairs = zip(ys, self.plan.terms, strict=True)
        return tuple(self.array(y, term.components) for y, term in pairs)

    def sent(self, numbers: Sequence[Any], dtype: torch.dtype) -> Tensor:
        """A table on the device. A blocking copy would wait for all that it has been given."""
        with torch.inference_mode(False):
            table = torch.tensor(numbers, dtype=dtype, device="cpu")
            return table.to(self.device, non_blocking=True)

    def tally(self, width: int, programs: int = 0, rows: int = 1) -> Tally:
        """For rows of that many totals, from that many programs or else from the plan's tiles."""
        stream = getattr(self._device_module, "current_stream", None)
        key = self.device, stream and stream(self.device), rows
        if key not in _arrivals:
            with torch.inference_mode(False):
                _arrivals[key] = torch.zeros(rows, dtype=torch.int32, device=self.device)
        room = (programs or self.tiles) * SUMS_A_PROGRAM.value
        partial_sums = torch.empty(room, dtype=torch.float64, device=self.device)
        return Tally(partial_sums, partial_sums.new_empty(rows * width), _arrivals[key])

    def launch(
        self, kernel: Any, *arguments: Any, programs: int = 0, plan: Plan | None = None
    ) -> None:
        plan = plan or self.plan
        warps = min(max(plan.lanes // _WIDEST_WARP, 1), _WARPS)
        # Triton launches on the current device, wherever the tensors are.
        with getattr(self._device_module, "device", nullcontext)(self.device):
            kernel[programs or self.tiles,](
                *arguments, plan, maxnreg=_MOST_REGISTERS, num_warps=warps, enable_fp_fusion=True
            )


class Variant(NamedTuple):
    """All that makes Triton compile a pass's kernels anew."""

    device: torch.device
    dtype: torch.dtype
    index_dtype: torch.dtype
    plans: tuple[Plan, Plan]
    maps: tuple[bool, ...]  # by coefficient
    options: tuple[bool, ...]  # the pass's own
    has_threshold_dual: bool = False
    keeps_gradient: bool = False
    is_packed: bool = False


def new_like(x: Tensor) -> Tensor:
    """Contiguous. A device's allocator reuses its memory, so scratch need not be kept."""
    return torch.empty(x.shape, dtype=x.dtype, device=x.device)


def is_map(coefficient: Coefficient) -> bool:
    """To read even one number from the device would be to wait for it."""
    data = coefficient.data
    return isinstance(data, Tensor) and (data.numel() > 1 or not data.is_cpu)


def number_of(coefficient: Coefficient) -> float:
    """The coefficient; or, if it is a map, what multiplies that."""
    data, factor = coefficient
    if isinstance(data, Tensor):
        return factor if is_map(coefficient) else factor * data.item()
    return factor * data
