"""The problem as a whole: set up from the param groups, and cut into blocks."""

from torch_apda.problem.assembly import PARTS, Group, Needs, State
from torch_apda.problem.block import (
    Block,
    History,
    Stage,
    largest_rate,
    moving_indices,
    moving_parameters,
    stacked_norm,
    take_back,
)
from torch_apda.problem.problem import Problem, group_name, set_rates
from torch_apda.problem.readouts import (
    batch_axes,
    has_even_slopes,
    metric_length,
    metric_squares,
    natural_scales,
    penalty_sums,
    squared_length,
)
from torch_apda.problem.units import widen
