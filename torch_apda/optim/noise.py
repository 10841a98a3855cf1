"""The warning for noisy gradients without `stochastic=True`.

Noise changes the gradient by as much over any distance, the tiny first probe included. So `L_k`
follows the step length instead of `f`, and the steps collapse.
"""

import math
import warnings
from typing import Any

from torch_apda.stepsize import Secant

_EVIDENCE_TO_WARN = 20


def watch_for_noise(progress: Any, secant: Secant, still: bool) -> None:
    """Weigh one step's evidence in an `AdaptiveProgress`, and warn once when it has added up."""
    change = math.sqrt(secant.changed)
    if progress.age == 1:
        progress.first_change, progress.first_smoothness = change, progress.smoothness
    # Rounding noise at an optimum is below one of these, however close the run began.
    if change <= progress.peak_slope / 100 or change <= progress.first_change / 30:
        progress.noise_evidence = 0
        return
    progress.noise_evidence += _evidence(progress, secant, change, still)
    if progress.noise_evidence >= _EVIDENCE_TO_WARN and not progress.warned:
        warnings.warn(
            f"The step size has collapsed (tau = {progress.tau:.1e}): the gradient changes "
            "though the parameters hardly do, as with minibatches or dropout. Pass "
            "stochastic=True and call optimizer.step(closure).",
            RuntimeWarning,
            stacklevel=2,
        )
        progress.warned = True


def _evidence(progress: Any, secant: Secant, change: float, still: bool) -> int:
    first, peak, slope = progress.first_change, progress.peak_slope, math.sqrt(secant.slope)
    if not secant.moved:  # two gradients at one point differ
        return 7
    if first > peak / 5 and max(slope / 4, first / 3) < change < 3 * first:  # noise dominates
        return 1
    as_at_first = first > peak / 100 and slope / 30 < change < 30 * first
    if progress.smoothness > 30 * progress.first_smoothness:
        return as_at_first or still
    # Momentum can carry x far on a collapsed step; then the curvature often seems negative.
    sank = progress.smoothness < progress.first_smoothness / 30
    return as_at_first and sank and secant.curved < 0
