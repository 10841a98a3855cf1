"""What the default optimizers take the loss to be. docs/contributing.md has the diagram."""

from enum import IntEnum


class Mode(IntEnum):
    SMOOTH = 0  # as far as is known; the metric may not fit
    VERIFIED = 1  # smooth, and the last probes found the metric to fit
    KINKED = 2
    NOISY = 3  # two gradients at one point differ
    PROBING = 4  # the next gradient is a probe's

    @property
    def is_rough(self) -> bool:
        return self in (Mode.KINKED, Mode.NOISY)
