"""Triton's interpreter on the emulated accelerator, without the mercies that a GPU lacks.

Import it before Triton. A launch raises if it gets a tensor of the host's, runs while another
device is current, touches memory outside any tensor, has a race between programs or between a
program's lanes, or adds floats atomically. Programs run in a shuffled order, a float arrives in
single precision unless annotated, and masked lanes and new tensors hold NaN.
"""

import contextlib
import dataclasses
import inspect
import os
import random

os.environ["TRITON_INTERPRET"] = "1"

import numpy as np
import torch
import triton.language as tl
from torch.utils._python_dispatch import _disable_current_modes
from triton.runtime import interpreter

import accelerator

BUILDER = interpreter.interpreter_builder
COUNTS = accelerator.COUNTS
VARIANTS = set()  # of kernels that were launched; a GPU would compile each
current_device = []
order = random.Random(0)


class Fault(AssertionError):
    pass


class Memory:
    """What one launch does to memory."""

    def __init__(self):
        storages = [x.untyped_storage() for x in accelerator.ALIVE.values()]
        spans = sorted({(s.data_ptr(), s.data_ptr() + s.nbytes()) for s in storages})
        self.begins, self.ends = np.array([(0, 0), *spans], np.int64).T
        self.records, self.released = [], []
        self.program, self.has_acquired = 0, False

    def touch(self, pointers, mask, is_write):
        size = pointers.get_element_ty().primitive_bitwidth // 8
        (lanes,) = np.broadcast_to(mask.data, pointers.data.shape).flatten().nonzero()
        at = pointers.data.flatten()[lanes].astype(np.int64)
        if (at + size > self.ends[self.begins.searchsorted(at, "right") - 1]).any():
            raise Fault("an address lies outside every tensor")
        if not is_write and self.has_acquired:  # it may read what others wrote before their atomic
            at, lanes = (x[~np.isin(at, np.concatenate(self.released))] for x in (at, lanes))
        thread = self.program * 2**16 + lanes
        self.records.append((at, thread, is_write, size, self.program))

    def synchronise(self):
        self.released += [x[0] for x in self.records if x[2] and x[4] == self.program]
        self.has_acquired = True

    def settle(self):
        """Refuse an address that one thread writes and another touches; count the bytes."""
        if not self.records:
            return
        lengths = [len(record[0]) for record in self.records]
        at, thread = (np.concatenate([record[k] for record in self.records]) for k in (0, 1))
        is_write, size = (
            np.repeat([record[k] for record in self.records], lengths) for k in (2, 3)
        )
        _, place = np.unique(at, return_inverse=True)
        writer = np.full(len(at), -1)
        writer[place[is_write]] = thread[is_write]
        if ((writer[place] >= 0) & (writer[place] != thread)).any():
            raise Fault("one thread writes what another reads or writes")
        for kind in (is_write, ~is_write):
            COUNTS["bytes"] += int(size[kind][np.unique(at[kind], return_index=True)[1]].sum())


def load(pointers, mask, other, *options):
    BUILDER.memory.touch(pointers, mask, is_write=False)
    found = type(BUILDER).create_masked_load(BUILDER, pointers, mask, other, *options)
    if other is None and found.data.dtype.kind == "f":
        found.data[~np.broadcast_to(mask.data, found.data.shape)] = np.nan
    return found


def store(pointers, value, mask, *options):
    BUILDER.memory.touch(pointers, mask, is_write=True)
    return type(BUILDER).create_masked_store(BUILDER, pointers, value, mask, *options)


def atomic(operation, pointers, value, *options):
    if value.data.dtype.kind == "f":
        raise Fault("floats that are added atomically come in any order")
    BUILDER.memory.synchronise()
    return type(BUILDER).create_atomic_rmw(BUILDER, operation, pointers, value, *options)


def begin_program(x, y, z):
    memory = BUILDER.memory
    memory.program, memory.has_acquired = BUILDER.shuffled[x], False
    type(BUILDER).set_grid_idx(BUILDER, memory.program, y, z)


def received(value, annotation):
    if isinstance(value, tuple) and annotation is not tl.constexpr:
        parts = [received(part, None) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    if isinstance(value, torch.Tensor):
        if not isinstance(value, accelerator.Remote):
            raise Fault("a kernel got a tensor of the host's")
        return value.contents
    if annotation is tl.float64 or isinstance(value, float):
        kind = tl.float64 if annotation is tl.float64 else tl.float32
        number = np.array([value], f"f{kind.primitive_bitwidth // 8}")
        return tl.tensor(interpreter.TensorHandle(number, kind), kind)
    return value


def specialised(value, annotation=None):
    """What Triton's compiler is told about an argument, but for a tensor's alignment."""
    if annotation in (tl.int32, tl.float64):
        return annotation
    if annotation is tl.constexpr or value is None:
        return value
    if isinstance(value, tuple):
        return tuple(map(specialised, value))
    if isinstance(value, torch.Tensor):
        return value.dtype
    return value == 1, value % 16 == 0


def launch(kernel, *arguments, grid, maxnreg, **compiler_options):
    if current_device[-1:] != [accelerator.DEVICE]:
        raise Fault("a launch goes to the current device, and that is another")
    (programs,), parameters = grid, inspect.signature(kernel.fn).parameters.values()
    BUILDER.shuffled = order.sample(range(programs), programs)
    COUNTS["launches"] += 1
    with torch._C.DisableTorchFunction(), _disable_current_modes(), np.errstate(all="ignore"):
        pairs = [*zip((*arguments, maxnreg), parameters, strict=True)]
        arguments = [received(value, parameter.annotation) for value, parameter in pairs]
        VARIANTS.add((kernel.fn, *(specialised(value, x.annotation) for value, x in pairs)))
        BUILDER.memory = Memory()
        interpreter.GridExecutor(kernel.rewrite(), kernel.arg_names, grid)(*arguments)
        BUILDER.memory.settle()


def call(function, *arguments, **options):
    """As the interpreter does, without patching the language afresh for every call."""
    if function.fn.__module__.startswith("triton."):
        interpreter._patch_lang(function.fn)
    return function.rewrite()(*arguments, **options)


@contextlib.contextmanager
def make_current(device):
    current_device.append(device)
    try:
        yield
    finally:
        current_device.pop()


def patch_tensors(tensor, scope, original=interpreter._patch_lang_tensor):
    """Triton 3.6 takes `int` of an array of one entry, which NumPy 2.4 refuses."""
    original(tensor, scope)
    scope.set_attr(tensor, "__index__", lambda self: self.handle.data.item())


interpreter._patch_lang_tensor = patch_tensors
# For speed alone: nothing reads its checks for overflow.
BUILDER.options = dataclasses.replace(BUILDER.options, sanitize_overflow=False)
accelerator.Backend.device = staticmethod(make_current)
interpreter.InterpretedFunction.run, interpreter.InterpretedFunction.__call__ = launch, call
BUILDER.create_masked_load, BUILDER.create_masked_store = load, store
BUILDER.create_atomic_rmw, BUILDER.set_grid_idx = atomic, begin_program
