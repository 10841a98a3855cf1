"""SIMD vectors for Numba, as an extension on LLVM's portable vector types.

Numba's own vectoriser checks every pair of arrays for overlap before each short loop, and gives up
on a loop with a prefetch in it. `Lanes` take arithmetic and comparisons with each other and with
scalars; `spans` loads and stores them.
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

I32 = ir.IntType(32)


class Lanes(types.Type):
    """`count` numbers, or as many booleans: a mask."""

    def __init__(self, scalar: Any, count: int) -> None:
        self.scalar, self.count = scalar, count
        super().__init__(f"Lanes({scalar}, {count})")

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Number) else None


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        scalar = manager.lookup(kind.scalar).get_value_type()
        super().__init__(manager, kind, ir.VectorType(scalar, kind.count))


def repeated(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, count)(ir.Undefined), value, I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(I32, count)(None))


@lower_cast(types.Number, Lanes)
def _broadcast(context: Any, builder: Any, source: Any, target: Lanes, value: Any) -> Any:
    return repeated(builder, context.cast(builder, value, source, target.scalar), target.count)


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


def suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _entrywise(name: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call(builder, f"llvm.{name}.{suffix(values[0].type)}", values[0].type, *values)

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
            partners = ir.VectorType(I32, lanes.count)([k ^ half for k in range(lanes.count)])
            sums, half = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners)), half // 2
        return builder.extract_element(sums, I32(0))

    return lanes.scalar(lanes), emit


@intrinsic
def any_of(typing: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(mask.count)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(mask), emit
