"""`denoise`'s own weights: one for each image, or for each pixel if the noise calls for that.

Data here is real, and has the shape (images, channels, *sizes).
"""

import statistics

import torch
from torch import Tensor

from torch_apda.weights.risk import least_risk_weight, relative_deviations

_LEAST_PIXELS = 1024  # for a weight of an image's own
_MOST_SEARCHES = 16  # in a larger batch, images with like noise share one


def no_data_markers(data: Tensor) -> Tensor | None:
    """Where the least or the largest value, such as -9999, is repeated far from all others."""
    found = None
    for extreme in (data.min(), data.max()):
        is_marked = data == extreme
        if is_marked.sum() < 2 or is_marked.all():
            continue
        others = ~is_marked if found is None else ~(is_marked | found)
        low, high = map(float, data[others].aminmax()) if others.any() else (0.0, 0.0)
        if 0 < 2 * (high - low) < max(low - float(extreme), float(extreme) - high):
            found = ~others
    return found


def automatic_weights(
    images: Tensor, is_marked: Tensor | None
) -> tuple[float, Tensor | float, bool]:
    """The typical weight, those by pixel, and whether some noise could not be told from texture.

    Marked pixels must hold one ordinary value. Differences that touch them get no weight.
    """
    count, is_small = len(images), images[0, 0].numel() < _LEAST_PIXELS
    levels = torch.ones(count, dtype=torch.float64, device="cpu")
    if count > _MOST_SEARCHES and not is_small:
        levels = torch.stack([_rough_level(image) for image in images])
    levels = levels.view(-1, *[1] * (images.ndim - 1))
    order = levels.flatten().argsort(stable=True)
    weights, maps, is_ambiguous = levels.clone(), {}, False
    for members in order.tensor_split(1 if is_small else min(count, _MOST_SEARCHES)):
        group = images if count == 1 else images[members].to("cpu") / levels[members]
        choice = least_risk_weight(group)
        weights[members] *= choice.weight
        is_ambiguous |= choice.is_ambiguous
        if choice.growth is not None:
            maps[members] = relative_deviations(group, choice.growth)
    typical = statistics.median(weights.flatten().tolist())
    if not maps and is_marked is None:
        return typical, typical if count == 1 or is_small else weights, is_ambiguous
    by_pixel = weights.expand(count, 1, *images.shape[2:]).clone()
    for members, deviations in maps.items():
        by_pixel[members] *= deviations
    if is_marked is not None:
        is_marked = is_marked.any(1, keepdim=True).to("cpu")
        by_pixel.masked_fill_(is_marked, 0)
        for axis, size in list(enumerate(images.shape))[2:]:
            by_pixel.narrow(axis, 0, size - 1).masked_fill_(is_marked.narrow(axis, 1, size - 1), 0)
    return typical, by_pixel, is_ambiguous


def _rough_level(image: Tensor) -> Tensor:
    """Proportional to the noise, unless texture swamps it."""
    rises = image.to("cpu").double().diff(dim=1 + image.shape[1:].index(max(image.shape[1:]))).abs()
    return rises[rises > 0].median() if rises.any() else rises.new_ones(())
