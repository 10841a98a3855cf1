"""Denoising in one call."""

from typing import Any

import torch
from torch import Tensor

from torch_apda._denoise.automatic import automatic_weights, no_data_markers
from torch_apda._denoise.denoiser import Denoiser
from torch_apda._solve.driver import solve
from torch_apda._solve.stopping import ConvergenceWarning
from torch_apda._utils import (
    as_tensor,
    at_widest,
    checked_axis,
    checked_count,
    checked_number,
    full_precision,
    is_in_range,
    recording_gradients,
    uncompiled,
    warn,
    working_dtype,
)
from torch_apda.operators.base import Compose
from torch_apda.operators.differences import lattice_for
from torch_apda.operators.gradient import differences_of
from torch_apda.optim.accelerated import AcceleratedAPDA
from torch_apda.penalties import TV, Penalty


@uncompiled
def denoise(
    data: Any,
    weight: Any = "auto",
    *,
    channel_dim: int | None = None,
    ndim: int | None = None,
    tol: float = 1e-4,
    max_sweeps: int = 20_000,
) -> Any:
    r"""Remove noise from a signal, an image or a volume, by total variation.

    .. math:: \arg\min_x \; \tfrac12 \|x - \text{data}\|^2 + \operatorname{TV}(x)

    Args:
        data: A real or complex tensor or array. It may hold NaN or infinity outside a penalty's
            mask, as with `TV(0.1, mask=valid)`. Those entries are returned as they were.
        weight: The weight of TV, in the data's own units. It is typically near the noise's standard
            deviation, and more gives a flatter result. `"auto"` estimates it for each image, and
            follows noise that grows with brightness. A tensor weighs each pixel. A whole penalty,
            such as `TGV(0.1)` or `TV(0.1, dim=0)`, takes the place of TV.
        channel_dim: The colour axis, such as -1 for the shape `(H, W, 3)`. The channels share their
            edges. If two or more axes follow it, those before it hold a batch.
        ndim: How many of the last other axes to smooth along; earlier ones hold a batch. By default
            it smooths along all of them, except that four or more axes are read as `(N, C, ...)`.
        tol: The relative accuracy. A duality gap proves that each image's objective is within this
            fraction of its minimum, and that the error in `x` is at most `sqrt(2 * tol)` times
            `|x - data|`. For TGV, one part of that gap is an estimate. There is no such gap for TGV
            with a weight map, a set, `Poisson`, an infinite weight or your own prox. Those use
            the test of `solve`.
        max_sweeps: The most work to do, counted in passes over the data.

    Returns:
        An array for an array, or a tensor with no gradient for a tensor. Integer data gives floats
        on the same scale, and is not rescaled to the range from 0 to 1.

    Raises:
        ValueError: If the data is empty, or not finite where it is smoothed, or the axes do not
            fit its shape.

    Warns:
        ConvergenceWarning: If `max_sweeps` is reached first.
        UserWarning: If noise cannot be told from fine detail. The image is then left as it is.

    Example:
        >>> import torch, torch_apda as ta
        >>> truth = torch.eye(2).kron(torch.ones(32, 32))
        >>> noisy = truth + 0.1 * torch.randn(64, 64)
        >>> bool((ta.denoise(noisy) - truth).std() < 0.05)
        True
    """
    tol, max_sweeps = checked_number("tol", tol), checked_count("max_sweeps", max_sweeps)
    given = as_tensor(data, "data")
    original = _as_floats(given)
    values, is_marked = _without_missing(original, weight)
    if not isinstance(weight, Penalty):
        ndim = _smoothed_axes(values, channel_dim, ndim)
        if isinstance(weight, str):
            if weight != "auto":
                raise ValueError(f"weight must be 'auto', a number or a penalty, got {weight!r}.")
            values, is_marked = _without_markers(values)
            _, weight = _automatic_weights(values, is_marked, channel_dim, ndim)
        else:
            _warn_if_meant_for_unit_range(given, weight)
        weight = TV(weight, ndim, channel_dim=channel_dim)
    elif channel_dim is not None or ndim is not None:
        raise ValueError("A penalty has its own axes. Give channel_dim and ndim to the penalty.")
    x = _minimiser(_in_safe_range(values), weight, tol, max_sweeps).to(values.dtype)
    x = x if is_marked is None else torch.where(is_marked, original, x)
    x = x.to(given.dtype) if given.is_floating_point() else x
    return x if isinstance(data, Tensor) else x.numpy()


@uncompiled
def denoising_weight(
    data: Any, *, channel_dim: int | None = None, ndim: int | None = None
) -> float:
    """Estimate the weight at which `denoise` comes nearest to the clean data.

    It measures the noise, whether white or correlated, where the data is flattest. This is the
    weight that `denoise` takes by default.

    Args:
        data: A real or complex tensor or array.
        channel_dim: The colour axis, as for `denoise`.
        ndim: How many axes to smooth along, as for `denoise`. It must be 1, 2 or 3.

    Returns:
        The weight, in the data's units. For a batch it is the median of the images' weights.

    Raises:
        ValueError: If the data is empty or not finite, or the axes do not fit its shape.

    Warns:
        UserWarning: If noise cannot be told from fine detail. The weight is then 0.

    Example:
        >>> import torch, torch_apda as ta
        >>> noisy = torch.eye(2).kron(torch.ones(32, 32)) + 0.1 * torch.randn(64, 64)
        >>> 0.05 < ta.denoising_weight(noisy) < 0.5
        True
    """
    values, _ = _without_missing(_as_floats(as_tensor(data, "data")))
    values, is_marked = _without_markers(values)
    ndim = _smoothed_axes(values, channel_dim, ndim)
    return _automatic_weights(values, is_marked, channel_dim, ndim)[0]


def _without_missing(data: Tensor, weight: Any = None) -> tuple[Tensor, Tensor | None]:
    """Zeros stand in for NaN and infinity, provided that a penalty's mask keeps them unread."""
    is_missing = ~data.isfinite()
    if not is_missing.any():
        return data, None
    mask = _mask_of(weight, data.shape) if isinstance(weight, Penalty) else None
    if mask is None or (is_missing & mask.to(data.device)).any():
        where = "" if mask is None else " inside the penalty's mask"
        raise ValueError(
            f"The data holds NaN or infinity{where}. Fill those entries in; or leave them out, as "
            "in denoise(data, TV(weight, mask=is_finite)); or inpaint them, with solve and a loss "
            "that leaves them out."
        )
    return data.masked_fill(is_missing, 0), is_missing


def _mask_of(penalty: Penalty, shape: torch.Size) -> Tensor | None:
    operator: torch.nn.Module = penalty.operator
    while isinstance(operator, Compose):  # only the one that acts first reads the data
        operator = operator.operators[-1]
    differences = differences_of(operator)
    return None if differences is None else lattice_for(differences, shape).mask


def _without_markers(data: Tensor) -> tuple[Tensor, Tensor | None]:
    is_marked = None if data.is_complex() else no_data_markers(data)
    filled = data if is_marked is None else data.masked_fill(is_marked, data[~is_marked].median())
    return filled, is_marked


def _in_safe_range(data: Tensor) -> Tensor:
    """A batch may have faint images, so each plane or row counts."""
    sizes = data.abs().flatten(-2 if data.ndim > 2 else -1).amax(-1)
    peak = float(sizes.max())
    least = float(sizes.masked_fill(sizes == 0, peak).min())
    is_safe = is_in_range(least, data.dtype) and is_in_range(peak, data.dtype)
    return data if is_safe else at_widest(data)


def _as_floats(data: Tensor) -> Tensor:
    is_long = not (data.is_floating_point() or data.is_complex()) and data.element_size() > 2
    # 16-bit arrays arrive as 64-bit tensors, so the values decide.
    needs_double = is_long and data.numel() > 0 and bool(data.long().abs().max() > 2**16)
    values = data.detach().to(torch.float64 if needs_double else working_dtype(data.dtype))
    if not values.ndim or not values.numel():
        raise ValueError(f"The data has shape {tuple(data.shape)}, so there is nothing to denoise.")
    return values


def _smoothed_axes(data: Tensor, channel_dim: int | None, ndim: int | None) -> int:
    shape, others = tuple(data.shape), data.ndim - (channel_dim is not None)
    axis = None if channel_dim is None else checked_axis("channel_dim", channel_dim)
    if axis is not None and (not -data.ndim <= axis < data.ndim or not others):
        raise ValueError(f"channel_dim={axis} must name an axis of shape {shape}, and leave one.")
    if ndim is not None:
        if (ndim := checked_count("ndim", ndim)) > others:
            raise ValueError(f"ndim={ndim}, but shape {shape} has {others} axes to smooth along.")
        return ndim
    if axis is not None:
        following = data.ndim - 1 - axis % data.ndim
        return following if following >= 2 else min(others, 3)
    if data.ndim == 3 and any(shape[end] in (3, 4) and sorted(shape)[1] >= 8 for end in (0, -1)):
        warn(
            f"The shape {shape} looks like a colour image, but is smoothed as a volume, across "
            "the channels. Pass channel_dim; or ndim=3 if it is a volume.",
            UserWarning,
        )
    return data.ndim if data.ndim <= 3 else data.ndim - 2


def _warn_if_meant_for_unit_range(data: Tensor, weight: Any) -> None:
    if data.is_floating_point() or data.is_complex() or not isinstance(weight, float):
        return
    if 0 < weight < 0.5 and data.long().max() - data.long().min() > 50:
        warn(
            f"weight={weight:g} is in the data's own units, and will hardly change these integers. "
            "If it was meant for values from 0 to 1, multiply it by their range, such as 255.",
            UserWarning,
        )


def _automatic_weights(
    data: Tensor, is_marked: Tensor | None, channel_dim: int | None, ndim: int
) -> tuple[float, Tensor | float]:
    """The typical weight, and those for `TV`."""
    if ndim > 3:
        raise ValueError("An automatic weight needs ndim to be 1, 2 or 3. Give the weight.")
    axis = -ndim - 1

    def channels_first(x: Tensor) -> Tensor:
        return x.unsqueeze(axis) if channel_dim is None else x.movedim(channel_dim, axis)

    batch, marks = channels_first(data).shape[:axis], None
    images = channels_first(data).reshape(-1, *channels_first(data).shape[axis:])
    if is_marked is not None:
        marks = channels_first(is_marked).reshape(images.shape)
    if images.is_complex():
        images = torch.cat([images.real, images.imag], 1)
    with torch.no_grad(), full_precision(data.device.type):
        typical, weights, is_ambiguous = automatic_weights(images, marks)
    if is_ambiguous:
        warn(
            "An image's noise cannot be told from its fine detail, so its weight is 0, which "
            "leaves it alone. If it is noisy, give a weight near the noise's standard deviation.",
            UserWarning,
        )
    if isinstance(weights, Tensor):
        weights = weights.view(*batch, *weights.shape[1:])
        weights = (
            weights.squeeze(axis) if channel_dim is None else weights.movedim(axis, channel_dim)
        )
    return typical, weights


def _minimiser(data: Tensor, penalty: Penalty, tol: float, max_sweeps: int) -> Tensor:
    if not Denoiser.has_gap(penalty):
        with recording_gradients():
            x = data.clone().requires_grad_()

        def closure() -> Tensor:
            x.grad = x.detach() - data
            return x.grad.abs().square().sum() / 2

        solve(AcceleratedAPDA([x], penalty), closure, tol=tol, max_steps=max(max_sweeps // 40, 5))
        return x.detach()
    denoiser = Denoiser(data, penalty)
    x = denoiser.solve(tol, max_sweeps)
    if not denoiser.relative_gap <= tol:
        warn(
            f"Not converged: after max_sweeps={max_sweeps} the relative duality gap is "
            f"{denoiser.relative_gap:.1e}, with tol={tol:g}. Raise max_sweeps or tol.",
            ConvergenceWarning,
        )
    return x
