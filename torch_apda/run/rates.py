"""`lr` multiplies a step that the optimizer finds. A rate meant for Adam all but stops the run."""

from torch_apda.problem import Block, Group, group_name, largest_rate
from torch_apda.run.progress import Progress

_TOO_LOW = 0.05  # Adam's usual rates end about here
_PATIENCE, _SCHEDULERS_PATIENCE = 50, 2000  # steps at the peak; a scheduler may hold a warm-up


def nominal_rate(group: Group) -> float:
    """The rate that the group's scheduler starts from or works up to; 0 if none says."""
    rates = group.get("initial_lr"), group.get("max_lr")
    return max((rate for rate in rates if isinstance(rate, int | float)), default=0.0)


def watch_rates(progress: Progress, blocks: list[Block], groups: list[Group]) -> None:
    """Warn if the largest `lr` is low, and is neither warming up nor has decayed."""
    blocks = [block for block in blocks if not block.variables[0].group.get("adam")]
    if not blocks:
        return
    rate = largest_rate(blocks)
    waited = 0 if rate > progress.peak_rate else progress.steps_since_peak_rate + 1
    peak = max(progress.peak_rate, rate)
    progress.peak_rate, progress.steps_since_peak_rate = peak, waited
    if peak >= _TOO_LOW or "lr" in progress.warned:
        return
    may_rise = rate == peak and max(map(nominal_rate, groups)) >= _TOO_LOW
    if waited >= (_SCHEDULERS_PATIENCE if may_rise else _PATIENCE):
        group = max(blocks, key=lambda block: largest_rate([block])).variables[0].group
        progress.warn_once(
            "lr",
            f"lr has never been above {peak:g}, in {group_name(groups, group)} "
            "or any other. It multiplies a step that the optimizer finds, so a rate meant for Adam "
            "makes that step far too short. Leave lr at 1, and let any scheduler start from or "
            "warm up to 1. To keep Adam's rate, pass adam=True.",
        )
