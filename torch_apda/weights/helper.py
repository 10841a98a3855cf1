"""The weight for any problem, from a noise level or from held-out measurements."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_apda.driver import solve, unwrapped
from torch_apda.optim.base import monitor_of
from torch_apda.optim.oracle import Closure
from torch_apda.penalties import TGV, Penalty
from torch_apda.utils import as_tensor, checked_number, uncompiled
from torch_apda.weights.search import is_below_a_rise, least_point, plateau_edge, root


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


def _by_noise(misfit: Callable[[float], float], level: float) -> float:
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


def _by_held_out(misfit: Callable[[float], float], restore: Callable[[], None]) -> float:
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
