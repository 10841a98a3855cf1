"""`lr` multiplies a step that the optimizer finds. A rate meant for Adam all but stops the run."""

from dataclasses import dataclass

from torch_apda.problem.assembly import Group
from torch_apda.utils.warning import warn

_TOO_LOW = 0.05  # Adam's usual rates end about here
_PATIENCE, _SCHEDULERS_PATIENCE = 50, 2000  # steps at the peak; a scheduler may hold a warm-up


def nominal_rate(group: Group) -> float:
    """The rate that the group's scheduler starts from or works up to; 0 if none says."""
    rates = group.get("initial_lr"), group.get("max_lr")
    return max((rate for rate in rates if isinstance(rate, int | float)), default=0.0)


@dataclass
class RateWatch:
    peak: float = 0.0
    steps_since_peak: int = 0
    has_warned: bool = False

    def record(self, rate: float, groups: list[Group]) -> None:
        """Warn once if the largest `lr` is low, and is neither warming up nor has decayed."""
        self.steps_since_peak = 0 if rate > self.peak else self.steps_since_peak + 1
        self.peak = max(self.peak, rate)
        if self.peak >= _TOO_LOW or self.has_warned:
            return
        may_rise = rate == self.peak and max(map(nominal_rate, groups)) >= _TOO_LOW
        if self.steps_since_peak >= (_SCHEDULERS_PATIENCE if may_rise else _PATIENCE):
            self.has_warned = True
            index = max(range(len(groups)), key=lambda k: float(groups[k]["lr"]))
            warn(
                f"lr has never been above {self.peak:g}, in param group "
                f"{groups[index].get('name', index)!r} or any other. It multiplies a step that the "
                "optimizer finds, so a rate meant for Adam makes that step far too short. Leave lr "
                "at 1, and let any scheduler start from or warm up to 1.",
            )
