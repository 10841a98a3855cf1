"""Which parameters are taken for images, and along which axes."""

import math
from collections.abc import Sequence

_LEAST_PIXELS = 64  # a probe tells nothing of a smaller image's spectrum
_LEAST_GUESSED_SIDE, _LEAST_GUESSED_PIXELS = 8, 256


def image_axes(shape: Sequence[int], spatial: tuple[int, ...], entries: int) -> tuple[int, ...]:
    """The `spatial` axes of its penalties, counted from the end; none if it is no image.

    With no such penalty they are a guess, for a tensor that is a large part of all the `entries`.
    """
    axes = spatial
    if not spatial and 3 * math.prod(shape) > entries:
        axes = _long_axes(shape)
    elif spatial and spatial[-1] < len(shape) - 2 and len(_long_axes(shape[-2:])) == 2:
        axes = len(shape) - 2, len(shape) - 1  # frames, with a penalty only across them
    has_spectrum = math.prod(shape[axis] for axis in axes) >= _LEAST_PIXELS
    return tuple(axis - len(shape) for axis in axes if has_spectrum)


def _long_axes(shape: Sequence[int]) -> tuple[int, ...]:
    axes = [axis for axis, size in enumerate(shape) if size >= _LEAST_GUESSED_SIDE][-3:]
    return tuple(axes) if math.prod(shape[axis] for axis in axes) >= _LEAST_GUESSED_PIXELS else ()
