"""Small helpers that know nothing of optimisation."""

from torch_apda.utils.autograd import (
    apply_with_adjoint,
    in_domain,
    is_compiling,
    is_plain,
    is_traced,
    is_untransformed,
    uncompiled,
)
from torch_apda.utils.constants import constant, may_keep, placed
from torch_apda.utils.forks import release_threads_at_forks, was_forked
from torch_apda.utils.modes import is_autocasting, recording_gradients, without_autocast
from torch_apda.utils.numbers import (
    aligned,
    as_real,
    as_tensor,
    checked_axes,
    checked_axis,
    checked_count,
    checked_flag,
    checked_number,
    in_metric,
    inner,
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
from torch_apda.utils.warning import warn
