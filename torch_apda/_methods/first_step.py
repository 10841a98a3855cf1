"""The short first step that yields `L_1`, with which every adaptive iteration begins."""

import math

import torch
from torch import Tensor

from torch_apda._problem import Step, metric_length, metric_squares, natural_scales, take_back
from torch_apda._utils import in_metric, sum_dtype
from torch_apda._variables import Primal, Variable

_OVERSHOOT = 4.0  # the gradient's change over its length; across kinks it is at most 2


def take_first_step(step: Step, tau: float | None = None) -> None:
    """`x_1 = x_0 - tau (grad f + A^T y_0)`; `None` suits `tau` to the precision and the scale."""
    problem, blocks, progress = step.problem, step.blocks, step.progress
    directions: Primal = {}
    for block in blocks:
        directions |= block.updates.imbalances()
    length, reach = _length_and_reach(step, directions)
    size = max(math.sqrt(step.secant.x_norm_sq), progress.least_x_norm())
    if step.options.get("rule") is None:
        size = min(size, reach)
    size = size or natural_scales(problem, blocks)[0]
    progress.first_direction_norm, progress.sigma = length, 0.0
    progress.trust_radius = size or math.sqrt(problem.entries)
    if not length:  # as when denoising starts at the data
        tau, directions = None, directions | _next_penalty_directions(step)
        length = metric_length(problem, directions)
    # Long enough to rise above rounding, and short enough to stay local.
    distance = math.sqrt(2 * problem.storage_roundoff) * (size or 1)
    progress.tau = tau or (distance / length if length else 0.0)
    for block in blocks:
        has_prox = any(variable.proximals for variable in block.variables)
        slopes = block.directions() if tau or has_prox else {}
        points = {x: x.descend(slope, progress.tau or 1.0) for x, slope in slopes.items()}
        if not tau:
            for x in block.variables:
                direction = in_metric(directions[x], x.metric)
                points[x] = _displaced(x, (direction / (length or 1)).mul_(-distance), points)
        block.move_to(points)


def _length_and_reach(step: Step, directions: Primal) -> tuple[float, float]:
    """The direction's length, and how far along it some tensor has moved by its own size.

    Both are in the metric. A tensor at zero is taken to be of size 1 in each entry.
    """
    problem, parameters = step.problem, [x for x in directions if not x.is_field]
    members = [member for x in parameters for member in x.members]
    moves = {x: in_metric(directions[x], x.metric) for x in parameters}
    (length,), *totals = problem.totals(
        metric_squares(problem, directions),
        *([_member_squares(x, part)] for x in parameters for part in (moves[x], x.value)),
    )
    speeds, sizes = ([square for total in totals[k::2] for square in total] for k in range(2))
    times = [
        (size or member.space.shape.numel()) / speed
        for member, speed, size in zip(members, speeds, sizes, strict=True)
        if speed
    ]
    return math.sqrt(length), math.sqrt(length * min(times)) if times else math.inf


def _member_squares(variable: Variable, x: Tensor) -> Tensor:
    squares = x.abs().to(sum_dtype(x.device)).square_()
    return variable.layout.partial_sum(variable.member_sums(squares))


def _displaced(variable: Variable, shift: Tensor, proximal_points: Primal) -> Tensor:
    """`value + shift`, kept feasible. Zeros that the prox would keep stay exact."""
    moved = variable.project(shift.add_(variable.value))
    if variable.proximals:
        moved = torch.where((variable.value == 0) & (proximal_points[variable] == 0), 0, moved)
    return moved if variable.rate else variable.value


def _next_penalty_directions(step: Step) -> Primal:
    """`A^T (y_next - y)`, for one dual step."""
    directions: Primal = {}
    for block in step.blocks:
        for term in block.terms:
            ys = [dual.value for dual in term.duals]
            sigma = (step.problem.norm or term.norm) ** -2
            pairs = zip(block.updates.ascend(term, ys, block.values(), sigma), ys, strict=True)
            parts = term.operator.adjoint([new - old for new, old in pairs])
            for x, part in zip(term.variables, parts, strict=True):
                directions[x] = directions[x] + part if x in directions else part
    return directions


def retakes_first_step(step: Step) -> bool:
    """From zero its length was a guess. Shorten it if it has gone far past the nearest minimum."""
    progress, secant = step.progress, step.secant
    is_from_zero = progress.age == 1 and secant.x_norm_sq <= 1.01 * secant.step_norm_sq
    overshoot = math.sqrt(secant.change_norm_sq) / (progress.first_direction_norm or math.inf)
    if overshoot < _OVERSHOOT and step.loss > progress.start_objective > 0:
        overshoot = step.loss / progress.start_objective  # across kinks only the loss shows it
    if not is_from_zero or overshoot < _OVERSHOOT:
        return False
    fraction = math.sqrt(2 * step.problem.storage_roundoff) / overshoot
    take_back(step.blocks, fraction)
    progress.change_metric()
    progress.tau *= fraction
    progress.trust_radius = math.sqrt(secant.step_norm_sq) / overshoot
    progress.peak_gradient_norm = progress.first_direction_norm
    return True
