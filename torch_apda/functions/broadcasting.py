"""What the shape of a weight, a bound or a shift means. Every penalty follows this one rule.

A tensor broadcasts against the image, as in any PyTorch operation. Where entries share a length, as
a pixel's channels do, it has size 1 on those axes, or leaves them out. An operator such as the
gradient puts axes of components in front of the image's; only a tensor with more axes than the
image reaches them.
"""

from collections.abc import Sequence

from torch import Tensor

Shape = Sequence[int]


def broadcasts(shape: Shape, target: Shape) -> bool:
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size == 1 or size == wanted for size, wanted in sizes)


def one_for_each_group(data: Tensor, shape: Shape, grouped: Shape, component_axes: int) -> Tensor:
    """`data`, ready to broadcast against a `shape` whose entries share lengths along `grouped`.

    If it fits both with the grouped axes and without them, its number of axes decides.
    """
    missing = len(shape) - len(grouped) - data.ndim
    if not data.ndim or missing < 0:
        return data
    sizes = [1] * missing + list(data.shape)
    for axis in grouped:
        sizes.insert(axis, 1)
    lengths = [1 if axis in grouped else size for axis, size in enumerate(shape)]
    if data.ndim >= len(shape) - component_axes:
        keeps_grouped_axes = is_constant_along(data, grouped, len(shape))
    else:
        keeps_grouped_axes = broadcasts(data.shape, lengths) and not broadcasts(sizes, lengths)
    return data if keeps_grouped_axes else data.reshape(sizes)


def is_constant_along(data: Tensor, axes: Shape, ndim: int) -> bool:
    """Whether it has size 1 on these axes of an argument with `ndim` of them."""
    return all(ndim - axis > data.ndim or data.shape[axis - ndim] == 1 for axis in axes)


def check_fits(label: str, data: Tensor, x: Tensor) -> None:
    if not broadcasts(data.shape, x.shape):
        raise ValueError(
            f"{label}, taken with shape {tuple(data.shape)}, does not broadcast to its "
            f"argument's shape {tuple(x.shape)}. Reshape it, with size 1 on the axes where it is "
            "constant."
        )
    if data.device != x.device and data.device.type != "cpu":
        raise ValueError(
            f"{label} is on device {data.device}, but its argument is on {x.device}. "
            "Move it with .to(device)."
        )
    if data.is_complex() and not x.is_complex():
        raise TypeError(f"{label} is complex, but its argument has the real dtype {x.dtype}.")
