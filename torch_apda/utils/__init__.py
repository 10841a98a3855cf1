"""Small helpers that know nothing of optimisation."""

from torch_apda.utils.autograd import (
    apply_with_adjoint,
    in_domain,
    is_compiling,
    is_plain,
    is_traced,
    is_untransformed,
    may_keep,
    uncompiled,
)
from torch_apda.utils.constants import ComparingOnce, constant, derived, placed, version_of
from torch_apda.utils.forks import release_threads_at_forks, was_forked
from torch_apda.utils.modes import full_precision, is_coarse, recording_gradients, without_tf32
from torch_apda.utils.numbers import (
    aligned,
    as_real,
    as_tensor,
    at_least_single,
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
from torch_apda.utils.second_derivatives import Loss, check_hessian, differentiable_gradient
from torch_apda.utils.subclasses import is_our_class
from torch_apda.utils.version import __version__
from torch_apda.utils.warning import warn
