"""The states of a run. docs/contributing.md has the diagrams."""

from enum import IntEnum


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
