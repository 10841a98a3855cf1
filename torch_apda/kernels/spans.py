"""Loading and storing `Lanes`: a loop steps through an array in spans of one cache line."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torch_apda.kernels.lanes import I32, Lanes, call, repeated, suffix

_LINE_BITS = 512


class Span(types.Type):
    """Up to `count` consecutive indices. Adding an integer shifts them."""

    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Span({count})")


@register_model(Span)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, kind: Span) -> None:
        members = [("start", types.intp), ("remaining", types.intp), ("whole", types.boolean)]
        super().__init__(manager, kind, members)


def _count(array: Any) -> int:
    return _LINE_BITS // array.dtype.bitwidth


@intrinsic
def width(typing: Any, array: Any) -> Any:
    """How many of the array's entries fill a span."""
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, _count(array))


@intrinsic
def zeros(typing: Any, array: Any) -> Any:
    """Lanes like those that a span of the array loads."""
    kind = Lanes(array.dtype, _count(array))
    return kind(array), lambda context, *_: context.get_constant_null(kind)


@intrinsic
def whole(typing: Any, array: Any, start: Any) -> Any:
    """The `width(array)` indices from `start`. All of them are read, whatever a mask says."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.pack_struct(builder, [values[1], values[1].type(0), cgutils.true_bit])

    return Span(_count(array))(array, types.intp), emit


@intrinsic
def guarded(typing: Any, array: Any, start: Any, end: Any) -> Any:
    """Like `whole`, but lanes that are masked, or lie from `end` on, never touch memory.

    They load as zero. Many processors are slow at this, so keep it for the ends of a loop.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, begin, stop = values
        return cgutils.pack_struct(builder, [begin, builder.sub(stop, begin), cgutils.false_bit])

    return Span(_count(array))(array, types.intp, types.intp), emit


@type_callable(operator.add)
def _type_shift(context: Any) -> Any:
    return lambda at, by: at if isinstance(at, Span) and isinstance(by, types.Integer) else None


@lower_builtin(operator.add, Span, types.Integer)
def _shift(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    by = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.insert_value(values[0], builder.add(builder.extract_value(values[0], 0), by), 0)


def _numbered(count: int) -> Any:
    return ir.VectorType(I32, count)(list(range(count)))


@intrinsic
def indices(typing: Any, at: Any) -> Any:
    """The span's indices, which must fit in 32 bits."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.trunc(builder.extract_value(values[0], 0), I32)
        return builder.add(repeated(builder, start, at.count), _numbered(at.count))

    return Lanes(types.int32, at.count)(at), emit


class _Access:
    """A span of a flat array, while code is generated. Inlining makes `whole` a constant."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        (kind, at, *_), self.builder = signature.args, builder
        if kind.ndim != 1 or kind.layout != "C":
            raise TypeError(f"A span needs a flat, contiguous array, got {kind}.")
        start, self.remaining, self.whole = cgutils.unpack_tuple(builder, values[1], 3)
        self.vector = context.get_value_type(Lanes(kind.dtype, at.count))
        entry = builder.gep(context.make_array(kind)(context, builder, values[0]).data, [start])
        self.pointer = builder.bitcast(entry, self.vector.as_pointer())

    def masked(self, verb: str, result: Any, *values: Any) -> Any:
        return call(self.builder, f"llvm.masked.{verb}.{suffix(self.vector)}.p0", result, *values)

    def inside(self) -> Any:
        builder, count = self.builder, self.vector.count
        remaining = repeated(builder, builder.trunc(self.remaining, I32), count)
        return builder.icmp_signed("<", _numbered(count), remaining)


@intrinsic
def load(typing: Any, array: Any, at: Any, mask: Any = None) -> Any:
    """The entries of a span, with zeros where `mask` is false."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        access = _Access(context, builder, signature, values)
        nothing, result = access.vector(None), cgutils.alloca_once(builder, access.vector)
        everywhere = repeated(builder, cgutils.true_bit, at.count)
        wanted = values[2] if isinstance(mask, Lanes) else everywhere
        with builder.if_else(access.whole) as (plainly, carefully):
            with plainly:
                loaded = builder.load(access.pointer, align=1)
                builder.store(builder.select(wanted, loaded, nothing), result)
            with carefully:
                operands = access.pointer, I32(1), builder.and_(wanted, access.inside()), nothing
                builder.store(access.masked("load", access.vector, *operands), result)
        return builder.load(result)

    given = types.Omitted(None) if mask is None else mask
    return Lanes(array.dtype, at.count)(array, at, given), emit


@intrinsic
def store(typing: Any, array: Any, at: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        access = _Access(context, builder, signature, values)
        with builder.if_else(access.whole) as (plainly, carefully):
            with plainly:
                builder.store(values[2], access.pointer, align=1)
            with carefully:
                operands = values[2], access.pointer, I32(1), access.inside()
                access.masked("store", ir.VoidType(), *operands)

    return types.void(array, at, Lanes(array.dtype, at.count)), emit


@intrinsic
def prefetch(typing: Any, array: Any, at: Any) -> Any:
    """Ask for the span's cache line. It may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        access = _Access(context, builder, signature, values)
        line = builder.bitcast(access.pointer, cgutils.voidptr_t)
        to_read, into_every_cache, as_data = I32(0), I32(3), I32(1)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), line, to_read, into_every_cache, as_data)

    return types.void(array, at), emit
