"""SIMD vectors for Numba, as an extension on LLVM's portable vector types.

Numba's own vectoriser checks every pair of arrays for overlap before each short loop, and gives up
on a loop with a prefetch in it. Here a loop steps through spans of one cache line instead.
Loading one gives `Lanes`, which take arithmetic and comparisons with each other and with scalars.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir  # Numba installs the version that it needs
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

_LINE_BITS = 512
_I32 = ir.IntType(32)


class Lanes(types.Type):
    """`count` numbers, or as many booleans: a mask."""

    def __init__(self, scalar: Any, count: int) -> None:
        self.scalar, self.count = scalar, count
        super().__init__(f"Lanes({scalar}, {count})")

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Number) else None


class Span(types.Type):
    """Up to `count` consecutive indices. Adding an integer shifts them."""

    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Span({count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        scalar = manager.lookup(kind.scalar).get_value_type()
        super().__init__(manager, kind, ir.VectorType(scalar, kind.count))


@register_model(Span)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, kind: Span) -> None:
        members = [("start", types.intp), ("remaining", types.intp), ("whole", types.boolean)]
        super().__init__(manager, kind, members)


def _repeated(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, count)(ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, count)(None))


@lower_cast(types.Number, Lanes)
def _broadcast(context: Any, builder: Any, source: Any, target: Lanes, value: Any) -> Any:
    return _repeated(builder, context.cast(builder, value, source, target.scalar), target.count)


def _operation(function: Any, emit: Callable[..., Any], compares: bool = False) -> None:
    """Give `function` a meaning on lanes. A scalar operand takes the precision of the lanes."""

    def common(*operands: Any) -> Any:
        kinds = [kind for kind in operands if not isinstance(kind, types.Number)]
        return kinds[0] if kinds and isinstance(kinds[0], Lanes) and len(set(kinds)) == 1 else None

    def typer(left: Any, right: Any) -> Any:
        kind = common(left, right)
        return Lanes(types.boolean, kind.count) if kind and compares else kind

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, pairs = common(*signature.args), zip(values, signature.args, strict=True)
        return emit(builder, *(context.cast(builder, value, own, kind) for value, own in pairs))

    type_callable(function)(lambda context: typer)
    for operands in [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]:
        lower_builtin(function, *operands)(lower)


def _comparison(symbol: str) -> Callable[..., Any]:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        if isinstance(left.type.element, ir.IntType):
            return builder.icmp_signed(symbol, left, right)
        compare = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
        return compare(symbol, left, right)

    return emit


for _name, _emit in [("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")]:
    for _prefix in ("", "i"):
        _operation(getattr(operator, _prefix + _name), getattr(ir.IRBuilder, _emit))
for _name, _symbol in [("lt", "<"), ("gt", ">"), ("ge", ">="), ("ne", "!=")]:
    _operation(getattr(operator, _name), _comparison(_symbol), compares=True)


def _suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _entrywise(name: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.{name}.{_suffix(values[0].type)}", values[0].type, *values)

    return intrinsic(lambda typing, lanes: (lanes(lanes), emit))


sqrt, magnitude = _entrywise("sqrt"), _entrywise("fabs")


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    kind = chosen if isinstance(chosen, Lanes) else other
    if not isinstance(kind, Lanes):
        return None
    return kind(mask, kind, kind), lambda context, builder, _, values: builder.select(*values)


@intrinsic
def widened(typing: Any, lanes: Any) -> Any:
    """The lanes in double precision."""
    kind = Lanes(types.float64, lanes.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fpext(values[0], context.get_value_type(kind))

    return kind(lanes), emit


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes, added in a fixed order."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (sums,), half = values, lanes.count // 2
        while half:
            partners = ir.VectorType(_I32, lanes.count)([k ^ half for k in range(lanes.count)])
            sums, half = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners)), half // 2
        return builder.extract_element(sums, _I32(0))

    return (lanes.scalar(lanes), emit) if isinstance(lanes, Lanes) else None


@intrinsic
def any_of(typing: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(mask.count)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(mask), emit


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
    return ir.VectorType(_I32, count)(list(range(count)))


@intrinsic
def indices(typing: Any, at: Any) -> Any:
    """The span's indices, which must fit in 32 bits."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.trunc(builder.extract_value(values[0], 0), _I32)
        return builder.add(_repeated(builder, start, at.count), _numbered(at.count))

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
        return _call(self.builder, f"llvm.masked.{verb}.{_suffix(self.vector)}.p0", result, *values)

    def inside(self) -> Any:
        builder, count = self.builder, self.vector.count
        remaining = _repeated(builder, builder.trunc(self.remaining, _I32), count)
        return builder.icmp_signed("<", _numbered(count), remaining)


@intrinsic
def load(typing: Any, array: Any, at: Any, mask: Any = None) -> Any:
    """The entries of a span, with zeros where `mask` is false."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        access = _Access(context, builder, signature, values)
        nothing, result = access.vector(None), cgutils.alloca_once(builder, access.vector)
        everywhere = _repeated(builder, cgutils.true_bit, at.count)
        wanted = values[2] if isinstance(mask, Lanes) else everywhere
        with builder.if_else(access.whole) as (plainly, carefully):
            with plainly:
                loaded = builder.load(access.pointer, align=1)
                builder.store(builder.select(wanted, loaded, nothing), result)
            with carefully:
                operands = access.pointer, _I32(1), builder.and_(wanted, access.inside()), nothing
                builder.store(access.masked("load", access.vector, *operands), result)
        return builder.load(result)

    return Lanes(array.dtype, at.count)(
        array, at, types.Omitted(None) if mask is None else mask
    ), emit


@intrinsic
def store(typing: Any, array: Any, at: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        access = _Access(context, builder, signature, values)
        with builder.if_else(access.whole) as (plainly, carefully):
            with plainly:
                builder.store(values[2], access.pointer, align=1)
            with carefully:
                operands = values[2], access.pointer, _I32(1), access.inside()
                access.masked("store", ir.VoidType(), *operands)

    return types.void(array, at, Lanes(array.dtype, at.count)), emit


@intrinsic
def prefetch(typing: Any, array: Any, at: Any) -> Any:
    """Ask for the span's cache line. It may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.bitcast(
            _Access(context, builder, signature, values).pointer, cgutils.voidptr_t
        )
        for_reading, into_every_cache, as_data = _I32(0), _I32(3), _I32(1)
        _call(
            builder,
            "llvm.prefetch.p0",
            ir.VoidType(),
            pointer,
            for_reading,
            into_every_cache,
            as_data,
        )

    return types.void(array, at), emit
