"""Whether quasi-Newton steps are worth their work, where a gradient is cheap.

On an image with a prox they cost several times as much as *light* steps, which are the accelerated
ones. The first probe foretells how many steps they would save. If that is too few, light steps go
first, and quasi-Newton steps get a short trial now and then. They stay once they have travelled
further for their work. All of this comes from counts, so a run repeats exactly.
"""

import math
from dataclasses import dataclass

from torch_apda.problem import moving_parameters
from torch_apda.run import Step
from torch_apda.run.work import CALL
from torch_apda.utils import as_real

_LIGHT, _QUASI_NEWTON = 150, 1500  # a step's own work, in passes over the parameters
_PAIRS_SAVING = 2.0  # the factor on the number of steps, in a metric that is flat
_TRIAL = 12  # quasi-Newton steps
_PATIENCE = 4  # the light steps' work over that of the first trial; it grows by that factor too


@dataclass
class Economy:
    light_steps: int = 0  # since the last trial
    lost_trials: int = 0
    trial_steps: int = 0  # it stays at `_TRIAL` once one is won
    shortfall: float = 0.0  # how much further light steps would have gone than this trial, over |x|

    def prefers_light(self, step: Step, spread: float) -> bool:
        """`spread` is the largest curvature over the typical one, as far as a metric knows them."""
        ratio = _cost_ratio(step)
        if self.trial_steps or ratio <= _PAIRS_SAVING * spread**0.25:
            return False
        return self.light_steps < _TRIAL * ratio * _PATIENCE ** (self.lost_trials + 1)

    def note_light_step(self, step: Step) -> None:
        """They slow down as they go, so over a trial's work they would keep half of their pace."""
        self.light_steps += 1
        self.shortfall = _TRIAL * _cost_ratio(step) * step.progress.pace / 2

    def note_quasi_newton_step(self, step: Step) -> None:
        if not self.light_steps or self.trial_steps == _TRIAL:
            return
        self.trial_steps += 1
        self.shortfall -= math.sqrt(step.secant.step_norm_sq) / (step.progress.peak_x_norm or 1)
        if self.trial_steps == _TRIAL and self.shortfall > 0:
            self.light_steps = self.trial_steps = 0
            self.lost_trials += 1


def _cost_ratio(step: Step) -> float:
    """A quasi-Newton step's work over a light one's, each with its gradient."""
    problem = step.problem
    if step.gradient_work == math.inf or step.options.get("history_size"):
        return 1.0
    if not (problem.has_images and (problem.terms or problem.constrained)):
        return 1.0
    size = CALL + sum(as_real(x.value).numel() for x in moving_parameters(step.blocks))
    return (step.gradient_work + _QUASI_NEWTON * size) / (step.gradient_work + _LIGHT * size)
