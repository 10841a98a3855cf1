"""The interpreter that stands in for a GPU must itself refuse what a GPU would get wrong."""

import pytest
import torch
import triton
import triton.language as tl

from torch_apda._kernels.triton.kernels.language import kernel

LANES = tl.constexpr(8)


@kernel
def shifted(source, target, shift: tl.int32, maxnreg: tl.constexpr):
    at = tl.program_id(0) * LANES + tl.arange(0, LANES)
    tl.store(target + at, tl.load(source + at + shift))


@triton.jit
def added_atomically(source, target, maxnreg: tl.constexpr):
    tl.atomic_add(target, tl.load(source))


@triton.jit
def leftovers(target, narrow, wide: tl.float64, maxnreg: tl.constexpr):
    at = tl.arange(0, LANES)
    tl.store(target + at, tl.load(target + at, at < 4))
    tl.store(target + LANES, narrow)
    tl.store(target + LANES + 1, wide)


FAULTS = {
    "another reads": lambda x: (shifted, 2, x, x, 8),
    "another reads or writes": lambda x: (shifted, 1, x, x, 1),
    "outside every tensor": lambda x: (shifted, 1, x, x.clone(), 2**30),
    "of the host's": lambda x: (shifted, 1, x, x.cpu(), 0),
    "atomically": lambda x: (added_atomically, 2, x, x.clone()),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_it_refuses(cause, on_device, emulator):
    with on_device() as device, emulator.make_current(device):
        function, programs, *arguments = FAULTS[cause](torch.zeros(32).to(device))
        with pytest.raises(Exception, match=cause):
            function[programs,](*arguments, num_warps=1, maxnreg=255)


def test_it_needs_the_device_current_and_forgives_no_leftovers(on_device, emulator):
    with on_device() as device:
        x = torch.zeros(10, dtype=torch.float64).to(device)
        with pytest.raises(emulator.Fault, match="current device"):
            leftovers[1,](x, 0.1, 0.1, num_warps=1, maxnreg=255)
        with emulator.make_current(device):
            leftovers[1,](x, 0.1, 0.1, num_warps=1, maxnreg=255)
        assert x.cpu()[4:8].isnan().all()
        assert x.tolist()[8:] == [torch.tensor(0.1).item(), 0.1]
