"""Whether quasi-Newton steps are worth their work, where a gradient is cheap.

On an image with a prox they cost several times as much as *light* steps, which are the accelerated
ones. The first probe foretells how many steps they would save. If that is too few, light steps go
first. The probe can miss a slow direction, so they give way if they have not finished in a while.
All of this comes from counts, so a run repeats exactly.
"""

import math

from torch_apda.problem import moving_parameters
from torch_apda.run import Step
from torch_apda.run.work import CALL
from torch_apda.utils import as_real

_LIGHT, _QUASI_NEWTON = 150, 1500  # a step's own work, in passes over the parameters
_PAIRS_SAVING = 2.0  # the factor on the number of steps, in a metric that is flat
_PATIENCE = 50  # the most work in light steps, in quasi-Newton steps


def prefers_light(step: Step, spread: float, light_steps: int) -> bool:
    """`spread` is the largest curvature over the typical one, as far as a metric knows them."""
    ratio = _cost_ratio(step)
    return ratio > _PAIRS_SAVING * spread**0.25 and light_steps < _PATIENCE * ratio


def _cost_ratio(step: Step) -> float:
    """A quasi-Newton step's work over a light one's, each with its gradient."""
    problem = step.problem
    if step.gradient_work == math.inf or step.options.get("history_size"):
        return 1.0
    if not (problem.has_images and (problem.terms or problem.constrained)):
        return 1.0
    size = CALL + sum(as_real(x.value).numel() for x in moving_parameters(step.blocks))
    return (step.gradient_work + _QUASI_NEWTON * size) / (step.gradient_work + _LIGHT * size)
