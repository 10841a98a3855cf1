"""A one-time check of a prox that is not ours, so that a broken one cannot spoil a step."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_apda.functions.base import Regularizer
from torch_apda.utils import inner, random_state_kept, squared_norm

_SLACK = 0.05  # generous, since many a prox is itself an iterative solver
_STEPS = (0.25, 4.0)


def vet(regularizer: Regularizer, random: Callable[[torch.Generator], Tensor]) -> Regularizer:
    """Return it if its prox behaves as that of a function does, on tensors drawn by `random`."""
    x = random(torch.Generator().manual_seed(0))
    with random_state_kept([x.device]):
        short, long = (_prox(regularizer, x, step) for step in _STEPS)
        _checked(regularizer, x, regularizer.prox_conjugate(x.clone(), 1.0))
        if _distance(short, long) <= 1e-6 * _distance(x, short):
            _check_projection(regularizer, x, short)
        else:
            _check_against_value(regularizer, x, {_STEPS[0]: short, _STEPS[1]: long})
    return regularizer


def _distance(a: Tensor, b: Tensor) -> float:
    return float(squared_norm(a - b)) ** 0.5


def _prox(regularizer: Regularizer, x: Tensor, step: float) -> Tensor:
    try:
        return _checked(regularizer, x, regularizer.prox(x.clone(), step))
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"The prox of {regularizer!r} failed on a tensor of shape {tuple(x.shape)} and dtype "
            f"{x.dtype}: {error}\nMake it fit the parameter, or the operator's output."
        ) from error


def _checked(regularizer: Regularizer, x: Tensor, result: Tensor) -> Tensor:
    form = x.shape, x.dtype, x.device
    if not isinstance(result, Tensor) or (result.shape, result.dtype, result.device) != form:
        raise ValueError(
            f"The prox of {regularizer!r} must return a tensor with the shape, dtype and device "
            f"of its argument ({tuple(x.shape)}, {x.dtype}, {x.device})."
        )
    if not result.isfinite().all():
        raise ValueError(f"The prox of {regularizer!r} returns NaN or infinity for finite input.")
    return result


def _check_projection(regularizer: Regularizer, x: Tensor, nearest: Tensor) -> None:
    """Only a projection may ignore its step, and a projection leaves its own result alone.

    A large weight also maps all to zero at both steps, so it is tried again at far larger scales.
    """
    for scale in (1.0, 1e3, 1e6):
        point = x * scale
        nearest = _prox(regularizer, point, _STEPS[0]) if scale > 1 else nearest
        moved = _distance(point, nearest)
        if _distance(nearest, _prox(regularizer, point, _STEPS[1])) > 1e-6 * moved:
            return
        again = _distance(nearest, _prox(regularizer, nearest, _STEPS[0]))
        if again > _SLACK * moved and again > 1e-5 * _distance(point, 0 * point):
            raise ValueError(
                f"The prox of {regularizer!r} ignores its step, and is no projection. It is "
                "called as prox(x, step): if yours takes the step by keyword, wrap it, as in "
                "Prox(lambda x, step: yours.prox(x, gamma=step))."
            )


def _check_against_value(regularizer: Regularizer, x: Tensor, points: dict[float, Tensor]) -> None:
    """No nearby point on the line to `x`, or towards the other result, may do much better."""
    for step, point in points.items():

        def objective(u: Tensor, step: float = step) -> float:
            return step * float(regularizer.value(u)) + float(inner(u - x, u - x)) / 2

        try:
            reached = objective(point)
            rivals = [objective(_prox(regularizer, x, step * factor)) for factor in (1 / 3, 3)]
            gain = objective(x) - min(rivals)
        except NotImplementedError:
            return
        if reached - min(rivals) > _SLACK * gain + 1e-4 * abs(reached) and gain > 0:
            raise ValueError(
                f"The prox of {regularizer!r} does not match its value: prox(x, step) must "
                "minimise step * value(u) + |u - x|² / 2, and another step does better. Check "
                "that both use the same weight, or leave the value out."
            )
