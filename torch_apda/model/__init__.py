"""The parts of `f(x) + h(x) + sum_i g_i(A_i x)`: variables, and terms with their duals."""

from torch_apda.model.operator import IDENTITY, Operator, Stencil, Tap, TapKind, Vector
from torch_apda.model.packed import PackedVariable, move_into
from torch_apda.model.proximal import Proximal
from torch_apda.model.term import DUAL, EXTRAPOLATED_DUAL, Dual, Primal, Term, set_metric
from torch_apda.model.variable import (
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
    Variable,
)
