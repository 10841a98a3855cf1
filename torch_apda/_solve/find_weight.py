"""The weight for any problem, from a noise level or from held-out measurements."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_apda._solve.driver import solve, unwrapped
from torch_apda._utils import as_tensor, checked_number, uncompiled
from torch_apda.optim._oracle import Closure
from torch_apda.optim.base import monitor_of
from torch_apda.penalties import TGV, Penalty

Search = Callable[[float], float]  # of a positive scale

_MOST_STEPS = 40
_STRIDE = 3.0  # the least factor between the scales of a wide search
_REACH = 28  # in strides, each way from 1: over 13 decades
_TOLERANCE = 0.01  # values as close as this count as level


@uncompiled
def find_weight(
    optimizer: Any,
    closure: Closure,
    penalty: Any,
    residual: Callable[[], Tensor],
    *,
    noise: float | None = None,
    tol: float = 1e-3,
    max_steps: int = 2000,
    progress: bool = False,
) -> Any:
    """Choose a penalty's weight for any problem, from a noise level or from held-out measurements.

    It solves the problem at about five to ten weights, each time from the last solution. The start
    may be up to a dozen decades off, which takes about twenty. It sets the chosen weight, and
    leaves that weight's solution in the parameters.

    Args:
        optimizer: Any optimizer of this package.
        closure: A function that returns the loss, as for `solve`.
        penalty: The optimizer's penalty or regularizer. The search starts from its weight.
        residual: A function of no arguments that returns the predictions minus the measurements.
        noise: The standard deviation of the measurements. With it, `residual` must cover those in
            the loss, and its root mean square is made this large. Without it, `residual` must cover
            measurements that the loss leaves out, and it is made as small as it can be.
        tol: The tolerance of each solve.
        max_steps: The most steps of each solve. For a large image, pass `tol=0` and about 30.
        progress: Whether to show a progress bar for each solve.

    Returns:
        The chosen weight.

    Raises:
        ValueError: If no weight fits. The parameters and the weight are then as they were.

    Example:
        >>> import torch, torch_apda as ta
        >>> noisy = torch.eye(2).kron(torch.ones(8, 8)) + 0.1 * torch.randn(16, 16)
        >>> x, tv = torch.nn.Parameter(noisy.clone()), ta.TV(0.01)
        >>> optimizer, loss = ta.AcceleratedAPDA([x], tv), lambda: (x - noisy).square().sum() / 2
        >>> 0.02 < ta.find_weight(optimizer, loss, tv, lambda: x - noisy, noise=0.1) < 0.5
        True
    """
    inner = unwrapped(optimizer)
    level = None if noise is None else checked_number("noise", noise)
    if not callable(residual):
        raise TypeError("residual must be a function that returns predictions minus measurements.")
    names = ("weight", "second_weight") if isinstance(penalty, TGV) else ("weight",)
    _check_penalty(inner, penalty)
    first = {name: getattr(penalty, name) for name in names}
    params = [param for group in inner.param_groups for param in group["params"]]
    start, state = [param.detach().clone() for param in params], inner.state_dict()

    def restore() -> None:
        for name, weight in first.items():
            setattr(penalty, name, weight)
        inner.load_state_dict(state)
        with torch.no_grad():
            for param, values in zip(params, start, strict=True):
                param.copy_(values)

    def misfit(scale: float) -> float:
        for name, weight in first.items():
            setattr(penalty, name, weight * scale)
        inner.restart()
        solve(optimizer, closure, tol=tol, max_steps=max_steps, progress=progress)
        with torch.no_grad():
            size = float(as_tensor(residual()).abs().square().mean().sqrt())
        if not math.isfinite(size):
            raise ValueError("The residual is empty, or holds NaN or infinity. Check its mask.")
        return size

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the weights on the way may be far off
            scale = _by_held_out(misfit, restore) if level is None else _by_noise(misfit, level)
        misfit(scale)
    except BaseException:
        restore()
        raise
    return penalty.weight


def _check_penalty(optimizer: Any, penalty: Any) -> None:
    regularizer = penalty.regularizer if isinstance(penalty, Penalty) else penalty
    name = type(penalty).__name__  # its repr would list internal operators
    if not any(regularizer is part for part in monitor_of(optimizer).problem().regularizers):
        raise ValueError(
            f"This {name} is not the optimizer's. Give find_weight the very object that it holds."
        )
    if not hasattr(regularizer, "weight") or not as_tensor(regularizer.weight).any():
        raise ValueError(
            f"find_weight needs this {name} to have a positive weight to start from, such as 0.01."
        )


def _by_noise(misfit: Search, level: float) -> float:
    seen = []

    def excess(scale: float) -> float:
        seen.append(misfit(scale))
        return math.log(max(seen[-1] / level, 1e-300))

    scale = root(excess)
    if scale is None:
        raise ValueError(
            f"No weight gives a residual of noise={level:g}: its root mean square stayed between "
            f"{min(seen):.3g} and {max(seen):.3g}. Check the noise level, and leave unmeasured "
            "entries out of the residual."
        )
    return scale


def _by_held_out(misfit: Search, restore: Callable[[], None]) -> float:
    def misfit_afresh(scale: float) -> float:
        restore()
        return misfit(scale)

    scale, has_minimum = least_point(misfit, 1.0, 2.0)
    if has_minimum and is_below_a_rise(misfit, scale):
        return scale
    # Far too much weight and far too little both give a plateau, which shows no way down. Solves
    # from one start agree on the upper one, even if unfinished, so descend from its edge.
    edge = plateau_edge(misfit_afresh)
    restore()
    scale, has_minimum = least_point(misfit, edge, 1 / 2)
    if not has_minimum:
        raise ValueError(
            "The residual kept falling with the weight. Without noise, it must be of measurements "
            "that the loss leaves out."
        )
    return scale


def least_point(value_at: Search, start: float, factor: float) -> tuple[float, bool]:
    """Walk downhill by `factor`, then take a parabola's vertex. Also say if there was a minimum."""
    values = {step: value_at(start * factor**step) for step in (0, 1)}
    direction = 1 if values[1] < values[0] else -1
    best = max(direction, 0)
    while abs(best) < _MOST_STEPS:
        ahead = values[best + direction] = value_at(start * factor ** (best + direction))
        here, behind = values[best], values[best - direction]
        if not ahead < here:
            bend = ahead - 2 * here + behind
            shift = direction * (behind - ahead) / (2 * bend) if 0 < bend < math.inf else 0.0
            has_vanished = factor**best < 1 and ahead == here  # the scale is lost in rounding
            return start * factor ** (best + shift), not has_vanished
        best += direction
    return start * factor**best, False


def is_below_a_rise(value_at: Search, scale: float) -> bool:
    """Whether the value is clearly larger further up, as it is in a valley and not on a plateau."""
    # Unfinished solves drift upwards on a plateau. In this order, that cannot pass for a rise.
    further_up = value_at(scale * _STRIDE**2)
    return further_up > value_at(scale) * (1 + _TOLERANCE)


def plateau_edge(value_at: Search) -> float:
    """A scale just under those at which the value is the same as at the largest."""
    low, high = -_REACH, _REACH
    plateau = value_at(_STRIDE**high)
    while high - low > 1:
        middle = (low + high) // 2
        if math.isclose(value_at(_STRIDE**middle), plateau, rel_tol=_TOLERANCE):
            high = middle
        else:
            low = middle
    return _STRIDE**low


def root(excess_at: Search) -> float | None:
    """The scale at which a rising function is about zero, or `None` if none is within reach."""
    ends: dict[bool, tuple[float, float]] = {}  # by whether the excess is positive
    place = 0.0
    for _ in range(_MOST_STEPS):
        excess = excess_at(_STRIDE**place)
        if abs(excess) <= _TOLERANCE:
            return _STRIDE**place
        ends[excess > 0] = place, excess
        if len(ends) == 1:
            if abs(place) >= _REACH:
                break
            # Strides grow with the distance from the start, so that a long plateau takes few.
            place -= math.copysign(max(abs(place) // 2, 1), excess)
            continue
        (low, below), (high, above) = ends[False], ends[True]
        if high - low <= _TOLERANCE:
            return _STRIDE**place
        place = low + (high - low) * min(max(below / (below - above), 0.1), 0.9)
    return None
