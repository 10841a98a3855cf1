"""Small helpers that know nothing of optimisation."""

from torch_apda._utils.autograd import (
    apply_with_adjoint,
    graph_nodes,
    in_domain,
    is_compiling,
    is_custom,
    is_plain,
    is_traced,
    is_untransformed,
    may_keep,
    uncompiled,
)
from torch_apda._utils.constants import ComparingOnce, constant, derived, placed, version_of
from torch_apda._utils.modes import full_precision, is_coarse, recording_gradients, without_tf32
from torch_apda._utils.numbers import (
    Axes,
    Indices,
    Named,
    Shape,
    TensorMap,
    Tensors,
    aligned,
    as_gradient,
    as_real,
    as_step,
    as_tensor,
    at_least_single,
    at_widest,
    checked_axes,
    checked_axis,
    checked_count,
    checked_flag,
    checked_number,
    in_metric,
    inner,
    is_in_range,
    is_matrix,
    random_state_kept,
    same_axes,
    squared_modulus,
    squared_norm,
    sum_dtype,
    widened,
    working_dtype,
)
from torch_apda._utils.package import __version__, is_our_class, warn
