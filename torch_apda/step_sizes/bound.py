"""The bound `L` on the curvature, whose reciprocal is the accelerated step."""

from dataclasses import dataclass

_DECAY = 0.9  # the factor on L in a stable step; 0.45 takes up to 1.7 times the gradients
_WARM_UP_DECAY = 1 / 3  # while L is only a cautious guess
_FAST_DECAY, _PATIENCE = 0.7, 40  # next to a pole L is 1e12 too high, and must fall geometrically
# Momentum turns unstable at a curvature of 4 L / 3, so an L_k just above L means about that much.
_HEADROOM = 4 / 3
_NEW_METRIC_HEADROOM = 1.1
OVERSHOOT = 3.0  # the largest L_k / L at which a step stands
_CAUTIOUS_HEADROOM, _CAUTIOUS_OVERSHOOT = 2.5, 0.5  # from the safeguard's proof


@dataclass
class StepBound:
    value: float = 0.0
    first: float = 0.0
    is_warming_up: bool = True  # whether it still comes from caution, not from curvature
    stable_steps: int = 0  # since the last overshoot
    experience: int = 0  # steps before it that still count, so that it is not soon repeated
    longest_move: float = 0.0  # a bound on the last step's length; 0 if none is known

    def start(self, value: float) -> None:
        self.value = self.first = value
        self.is_warming_up, self.stable_steps, self.experience = True, 0, 0

    def change_metric(self, curvature: float) -> None:
        self.start(_NEW_METRIC_HEADROOM * curvature)
        self.is_warming_up, self.longest_move = False, 0.0

    def is_exceeded(self, smoothness: float, is_cautious: bool) -> bool:
        """Whether the last step was too long to stand."""
        return smoothness > (_CAUTIOUS_OVERSHOOT if is_cautious else OVERSHOOT) * self.value

    def back_off(self, smoothness: float) -> None:
        self.experience = (self.experience + self.stable_steps) // 2
        self.raise_to(min(max(smoothness, 2 * self.value), 10 * self.value))

    def raise_to(self, value: float) -> None:
        self.value, self.is_warming_up, self.stable_steps = value, False, 0

    def update(
        self,
        smoothness: float,
        least: float,
        *,
        prox_was_accurate: bool = True,
        is_cautious: bool = False,
        is_travelling: bool = False,
    ) -> None:
        """Rise to the curvature seen, or else try a lower value, but none under `least`."""
        value = self.value
        self.stable_steps += 1
        self.is_warming_up &= prox_was_accurate and smoothness < value * _WARM_UP_DECAY
        is_flat = smoothness < value / 10
        if smoothness > 1.01 * value:
            self.value = min(_HEADROOM * smoothness, 10 * value)
            return
        if prox_was_accurate:
            value = max(value * self._decay(smoothness, is_travelling), min(least, value))
        elif is_flat:  # the prox limits the step, not the curvature
            value = max(value, min(2 * value, self.first))
        self.value = max(value, smoothness * (_CAUTIOUS_HEADROOM if is_cautious else 1))

    def _decay(self, smoothness: float, is_travelling: bool) -> float:
        """Ever gentler, since each try ends in an instability; unless the curvature has gone."""
        if self.is_warming_up:
            return _WARM_UP_DECAY
        # Late in an ill-conditioned problem, L_k is low though the curvature has not changed.
        is_far_below = smoothness < self.value / (100 if is_travelling else 3000)
        if is_far_below and self.stable_steps > _PATIENCE:
            return _FAST_DECAY
        return max(_DECAY, 1 - 1 / (self.stable_steps + self.experience))
