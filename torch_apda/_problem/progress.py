"""A run's scalar state, with the scales that tell progress from rounding."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from torch_apda._problem.problem import Problem
from torch_apda._utils import warn

ROUNDING_UNITS = 100  # a difference of fewer units of roundoff says little
_CRAWL = 1e-4  # the pace at which the steps have stalled
_PACE_STEPS = 10  # over which it is averaged
_FRESH_PACE = 0.01  # the benefit of the doubt, for steps that have just begun


class Secant(NamedTuple):
    """Over the last two points `x` and their gradients `g`, in the diagonal metric."""

    step_norm_sq: float  # |dx|^2
    change_norm_sq: float  # |dg|^2
    step_dot_change: float
    x_norm_sq: float
    gradient_norm_sq: float

    def smoothness(self) -> float:
        """The paper's `L_k`, for a step that moved."""
        return math.sqrt(self.change_norm_sq) / math.sqrt(self.step_norm_sq)

    def curvature(self) -> float:
        """Along the step; at most `L_k`, and negative where `f` is concave."""
        return self.step_dot_change / self.step_norm_sq if self.step_norm_sq else 0.0


class Mode(IntEnum):
    """The numbers are part of the `state_dict` format."""

    SMOOTH = 0  # as far as is known; the metric may not fit
    VERIFIED = 1  # smooth, and the last probes found the metric to fit
    KINKED = 2
    NOISY = 3  # two gradients at one point differ
    PROVISIONAL = 4  # it may have kinks, but quasi-Newton steps are making progress

    @property
    def is_rough(self) -> bool:
        return self in (Mode.KINKED, Mode.NOISY)


class Shown(IntEnum):
    """What the parameters hold between steps."""

    ITERATE = 0
    TRIAL = 1  # a point whose gradient is wanted, and that is not the answer so far
    ANSWER = 2  # in place of such a trial


@dataclass
class Progress:
    """Lengths are in the metric."""

    steps: int = 0
    age: int = 0  # iterations since the last restart
    tau: float = 0.0
    sigma: float = 0.0
    smoothness: float = 0.0  # L_k
    peak_x_norm: float = 0.0  # the largest |x| so far
    peak_gradient_norm: float = 0.0  # the largest |g| since the last restart
    clear_smoothness: float = 0.0  # the last L_k from a step well above rounding
    trusted_smoothness: float = 0.0  # the lesser of the last two: a change of loss spoils one
    trust_radius: float = 0.0  # how far the first steps may go
    first_direction_norm: float = 0.0  # |grad f + A^T y| at the start
    start_objective: float = 0.0  # its size, if a closure has given it
    shortest_move: float = 0.0  # bounds on the last step's length, if its stepper has given any
    longest_move: float = math.inf
    pace: float = _FRESH_PACE  # the geometric mean of recent steps, over |x|
    travelled: float = 0.0  # the sum of all steps' lengths
    shown: Shown = Shown.ITERATE
    avoids_edges: bool = False  # whether the loss has been undefined on a constraint's edge
    next_preconditioning: int = 0  # the age at which preconditioners are next read
    peak_rate: float = 0.0  # the largest lr so far
    steps_since_peak_rate: int = 0
    warned: tuple[str, ...] = ()  # the topics of the warnings so far

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            self.warned += (topic,)
            warn(message)

    def note_bound(self, problem: Problem, bound: float) -> None:
        """Report the step sizes of a proximal step whose curvature is that bound."""
        self.tau = 1 / bound
        self.sigma = bound / (problem.norm or 1) ** 2 if problem.terms else 0.0

    def renew_pace(self) -> None:
        self.pace = _FRESH_PACE

    def has_stalled(self) -> bool:
        return self.pace <= _CRAWL

    def stall(self) -> None:
        """The steps have nothing more to offer for now, however long they were."""
        self.pace = _CRAWL**2

    def least_x_norm(self) -> float:
        """A scale for `x` that survives its convergence to zero."""
        return 1e-3 * self.peak_x_norm

    def longest_step(self) -> float:
        """A step longer than this, before its terms cancel, only magnifies their rounding."""
        return 10 * max(self.peak_x_norm, self.trust_radius)

    def is_stationary(self, problem: Problem, secant: Secant, units: int = ROUNDING_UNITS) -> bool:
        """Whether the last step was hardly more than rounding."""
        size = max(secant.x_norm_sq, self.least_x_norm() ** 2)
        return secant.step_norm_sq <= (units * problem.roundoff) ** 2 * size

    def is_users_move(self, problem: Problem, secant: Secant) -> bool:
        """Whether the gradient comes from a point that the last step cannot have led to."""
        rounding = 4 * problem.storage_roundoff * math.sqrt(secant.x_norm_sq)
        length, slack = math.sqrt(secant.step_norm_sq), 1.001
        is_too_far = length > slack * self.longest_move + rounding
        is_too_near = slack * length + rounding < self.shortest_move
        return is_too_far or is_too_near or self.shown is Shown.ANSWER

    def record(self, problem: Problem, secant: Secant, is_stationary: bool) -> None:
        """Note the scales that this step shows, and estimate `L_k`."""
        self.peak_x_norm = max(self.peak_x_norm, math.sqrt(secant.x_norm_sq))
        earlier_peak = self.peak_gradient_norm if self.age else 0.0
        self.peak_gradient_norm = max(earlier_peak, math.sqrt(secant.gradient_norm_sq))
        if not self.age:
            self.smoothness = self.clear_smoothness = self.trusted_smoothness = 0.0
            self.renew_pace()
            return
        self.travelled += math.sqrt(secant.step_norm_sq)
        pace = math.sqrt(secant.step_norm_sq) / (self.peak_x_norm or 1)
        if self.age > 1:  # the first step only measures
            self.pace *= (max(pace, _CRAWL**2) / self.pace) ** (1 / _PACE_STEPS)
        if not is_stationary:
            clear = secant.smoothness()
            self.trusted_smoothness = min(clear, self.clear_smoothness or clear)
            self.clear_smoothness = clear
        self.smoothness = self._estimate(problem.roundoff, secant, is_stationary)

    def _estimate(self, roundoff: float, secant: Secant, is_stationary: bool) -> float:
        """`L_k`, or the last estimate where `x` has not moved."""
        if secant.step_norm_sq > roundoff**4 * secant.x_norm_sq and secant.step_norm_sq > 1e-290:
            smoothness, ceiling = secant.smoothness(), 1e3 * self.clear_smoothness
            return ceiling if is_stationary and 0 < ceiling < smoothness else smoothness
        # If rounding swallowed the step, a stale estimate must not keep it that short for ever.
        last = self.smoothness
        swallowed = 0 < secant.gradient_norm_sq < roundoff * secant.x_norm_sq * last * last
        return last / 2 if swallowed and not secant.change_norm_sq else last

    def change_metric(self) -> None:
        """Begin again: no length so far compares with those to come."""
        self.age, self.peak_x_norm = 0, 0.0
