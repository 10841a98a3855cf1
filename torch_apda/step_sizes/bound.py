"""The bound `L` on the curvature, whose reciprocal is the accelerated step."""

from dataclasses import dataclass

_DECAY = 0.9  # the least factor on L in a stable step
_WARM_UP_DECAY = 1 / 3  # while L is only a cautious guess
_FAR = 100.0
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

    def start(self, value: float) -> None:
        self.value = self.first = value
        self.is_warming_up, self.stable_steps = True, 0

    def change_metric(self, curvature: float) -> None:
        self.start(_NEW_METRIC_HEADROOM * curvature)
        self.is_warming_up = False

    def is_exceeded(self, smoothness: float, is_cautious: bool) -> bool:
        """Whether the last step was too long to stand."""
        return smoothness > (_CAUTIOUS_OVERSHOOT if is_cautious else OVERSHOOT) * self.value

    def back_off(self, smoothness: float) -> None:
        self.raise_to(min(max(smoothness, 2 * self.value), 10 * self.value))

    def raise_to(self, value: float) -> None:
        self.value = value
        self.is_warming_up = False
        self.stable_steps = 0

    def update(
        self,
        smoothness: float,
        least: float,
        *,
        prox_was_accurate: bool = True,
        is_cautious: bool = False,
    ) -> None:
        """Rise to the curvature seen, or else try a lower value, but none under `least`."""
        value = self.value
        # Far above the curvature, as after leaving a pole, it risks no instability.
        self.stable_steps = 1 if smoothness < value / _FAR else self.stable_steps + 1
        self.is_warming_up &= prox_was_accurate and smoothness < value * _WARM_UP_DECAY
        is_flat = smoothness < value / 10
        if smoothness > 1.01 * value:
            self.value = min(_HEADROOM * smoothness, 10 * value)
            return
        if prox_was_accurate:
            # Ever gentler, since each try ends in an instability.
            decay = _WARM_UP_DECAY if self.is_warming_up else max(_DECAY, 1 - 1 / self.stable_steps)
            value = max(value * decay, min(least, value))
        elif is_flat:  # the prox limits the step, not the curvature
            value = max(value, min(2 * value, self.first))
        self.value = max(value, smoothness * (_CAUTIOUS_HEADROOM if is_cautious else 1))
