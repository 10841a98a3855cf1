"""The parts of `f(x) + h(x) + sum_i g_i(A_i x)`: variables and terms, and where they live."""

from torch_apda._variables.buffers import Buffer, Buffers, LooseBuffer, Space, Store
from torch_apda._variables.packed import PackedVariable, move_into
from torch_apda._variables.replicas import ALONE, Replicas
from torch_apda._variables.shards import (
    Layout,
    PartialSum,
    Quantities,
    Ranks,
    Totals,
    is_distributed,
    whole,
)
from torch_apda._variables.term import (
    DUAL,
    EXTRAPOLATED_DUAL,
    IDENTITY,
    Dual,
    Operator,
    Primal,
    Stencil,
    Tap,
    TapKind,
    Term,
    Vector,
    set_metric,
)
from torch_apda._variables.variable import (
    ANCHOR,
    EXP_AVG,
    EXP_AVG_SQ,
    EXTRAPOLATION,
    MAX_EXP_AVG_SQ,
    MEAN_GRADIENT,
    MEAN_SQUARE,
    METRIC,
    PREVIOUS,
    VALUE,
    Proximal,
    Variable,
)
