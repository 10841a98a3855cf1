"""What `lr` and Adam's options mean in a param group, and their checks.

With `adam=True`, `lr` is Adam's. Otherwise it multiplies a step that the optimizer finds.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_apda._problem import Group, Groups, Progress, group_name, largest_rate
from torch_apda._problem.block import Blocks
from torch_apda._utils import checked_flag, checked_number

_RATE = 1e-3
DEFAULTS = {  # those of `torch.optim.Adam`
    "betas": (0.9, 0.999),
    "eps": 1e-8,
    "weight_decay": 0.0,
    "decoupled_weight_decay": False,
    "amsgrad": False,
    "maximize": False,
}
OPTIONS = "adam", *DEFAULTS

_TOO_LOW = 0.05  # Adam's usual rates end about here
_PATIENCE, _SCHEDULERS_PATIENCE = 50, 2000  # steps at the peak; a scheduler may hold a warm-up


class Settings(NamedTuple):
    betas: tuple[float, float]
    eps: float
    weight_decay: float
    is_decoupled: bool
    amsgrad: bool
    maximize: bool


def named(*values: Any) -> Group:
    """A constructor's arguments, from values in the order of `OPTIONS`."""
    return dict(zip(OPTIONS, values, strict=True))


def inherited_rate(defaults: Group, is_adam: bool) -> Any:
    """For a group with no `lr`. Adam's rate is no multiplier, and the multiplier 1 is no rate."""
    if defaults.get("adam"):
        return defaults["lr"] if is_adam else 1.0
    return _RATE if is_adam and defaults["lr"] == 1 else defaults["lr"]


def completed(defaults: Group, params: Iterable[Any]) -> Group:
    """The constructor's arguments, with what `adam=True` implies, there or in any group."""
    is_adam = checked_flag("adam", defaults["adam"])
    is_wanted = is_adam or any(isinstance(group, dict) and group.get("adam") for group in params)
    given = {name: defaults[name] for name in DEFAULTS if defaults[name] is not None}
    if given and not is_wanted:
        raise ValueError(
            f"{' and '.join(given)} would be ignored without adam=True. Pass that too."
        )
    rate = (_RATE if is_adam else 1.0) if defaults["lr"] is None else defaults["lr"]
    stochastic = checked_flag("stochastic", defaults["stochastic"]) or is_wanted
    found = {"adam": is_adam or None, "lr": rate, "stochastic": stochastic}
    return defaults | found | (DEFAULTS | given if is_wanted else {})


def settings(group: Group) -> Settings | None:
    """Checked; or `None` if the optimizer finds the group's steps."""
    if "adam" not in group or not checked_flag("adam", group["adam"]):
        return None
    if not group["stochastic"] or group.get("rule") or group.get("average"):
        raise ValueError(
            "adam=True needs the steps for minibatches. Build the optimizer with stochastic=True, "
            "and with neither a rule nor average=True."
        )
    values = {name: group.get(name, default) for name, default in DEFAULTS.items()}
    betas = values.pop("betas")
    if not isinstance(betas, Sequence | Tensor) or len(betas) != 2:
        raise ValueError(f"betas must be a pair of numbers, such as (0.9, 0.999), got {betas!r}.")
    numbers = [
        checked_number(name, values.pop(name), zero_ok=True) for name in ("eps", "weight_decay")
    ]
    flags = [checked_flag(name, value) for name, value in values.items()]
    return Settings._make([tuple(map(_checked_beta, betas)), *numbers, *flags])


def _checked_beta(beta: Any) -> float:
    if (number := checked_number("Each of betas", beta, zero_ok=True)) >= 1:
        raise ValueError(f"Each of betas must be less than 1, got {beta}.")
    return number


def nominal_rate(group: Group) -> float:
    """The rate that the group's scheduler starts from or works up to; 0 if none says."""
    rates = group.get("initial_lr"), group.get("max_lr")
    return max((rate for rate in rates if isinstance(rate, int | float)), default=0.0)


def watch_rates(progress: Progress, blocks: Blocks, groups: Groups) -> None:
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
