"""The problem as a whole, set up from the param groups, and what a run knows of it."""

from torch_apda._problem.assembly import PARTS, Group, Groups, Needs, State
from torch_apda._problem.block import (
    Block,
    Blocks,
    History,
    Stage,
    largest_rate,
    moving_indices,
    moving_parameters,
    stacked_norm,
    take_back,
)
from torch_apda._problem.operator_norm import eigenvalue_from_below
from torch_apda._problem.problem import Problem, group_name, set_rates
from torch_apda._problem.progress import ROUNDING_UNITS, Mode, Progress, Secant, Shown
from torch_apda._problem.readouts import (
    batch_axes,
    has_even_slopes,
    largest_entries,
    metric_length,
    metric_squares,
    natural_scales,
    penalty_sums,
    widen,
)
from torch_apda._problem.residuals import Residuals, assess
from torch_apda._problem.shapes import Role
from torch_apda._problem.step import TRIAL, BestPoint, Options, SavedPoint, Step
