"""Coordinates in which one variable's part of a metric `M = W C W` is the identity.

`W` is diagonal: the variable's own `metric` is `W^-2`. `C` is diagonal in a basis of frequencies,
or of mixtures of channels, or of both; or it is absent. A step `d` has the coordinates
`C^(1/2) W d`, and a gradient `g` has `C^(-1/2) W^-1 g`.
"""

import torch
from torch import Tensor

from torch_apda._prox.bases import Fourier
from torch_apda._utils import as_gradient, as_real, as_step, squared_modulus
from torch_apda._variables import Variable


class Frame:
    """The identity. All coordinates are flat real vectors, of tensors that `W` has scaled."""

    typical = 1.0  # the geometric mean of C
    compliance: Tensor | float = 1.0  # 1 / C, for each coordinate

    def __init__(self, like: Tensor) -> None:
        self._shape, self._is_complex = as_real(like).shape, like.is_complex()

    def of_step(self, step: Tensor) -> Tensor:
        return as_real(step).flatten().clone()

    def of_gradient(self, gradient: Tensor) -> Tensor:
        return self.of_step(gradient)

    def step(self, coordinates: Tensor) -> Tensor:
        """The inverse of `of_step`. It may be a view of the coordinates."""
        step = coordinates.view(self._shape)
        return torch.view_as_complex(step) if self._is_complex else step

    def by_entry(self, factors: Tensor) -> Tensor:
        """For each coordinate, factors that broadcast against the variable and that `C` ignores."""
        has_parts = len(self._shape) > factors.ndim
        return (factors[..., None] if has_parts else factors).expand(self._shape).flatten()


class SpectralFrame(Frame):
    def __init__(self, basis: Fourier, spectrum: Tensor) -> None:
        curvature = basis.as_rows(spectrum)
        self._basis, self._shape = basis, torch.Size([*basis.shape, 2])
        self._root = (curvature * basis.weights).sqrt_()
        self.compliance: Tensor = curvature.reciprocal_().flatten()
        self.typical = float(spectrum.log().mean().exp())

    def of_step(self, step: Tensor) -> Tensor:
        return self._basis.forward(step).mul_(self._root).flatten()

    def of_gradient(self, gradient: Tensor) -> Tensor:
        return self.of_step(gradient).mul_(self.compliance)

    def step(self, coordinates: Tensor) -> Tensor:
        zero, root = coordinates.new_zeros(()), self._root.flatten()
        return self._basis.backward(zero.addcdiv(coordinates, root, value=1 / self._basis.pixels))


class Mixing:
    """A matrix `T` with orthogonal rows, which acts along one axis."""

    def __init__(self, root: Tensor, axis: int) -> None:
        squares = squared_modulus(root).sum(1, keepdim=True)
        self.axis, self._root, self._dual = axis, root, root / squares
        self._inverse, self.squares = self._dual.mH.resolve_conj(), squares

    def of_step(self, step: Tensor) -> Tensor:
        return self._applied(self._root, step)

    def of_gradient(self, gradient: Tensor) -> Tensor:
        return self._applied(self._dual, gradient)

    def step(self, mixed: Tensor) -> Tensor:
        return self._applied(self._inverse, mixed)

    def _applied(self, matrix: Tensor, x: Tensor) -> Tensor:
        lines = x.reshape(x.shape[: self.axis].numel(), len(matrix), -1)
        if lines.shape[-1] == 1:
            return (lines.squeeze(-1) @ matrix.T).view(x.shape)
        return (matrix @ lines.squeeze(0)).view(x.shape)


class MixedFrame(Frame):
    """`C` is `T^T T` across the channels, times the `C` of another frame within each."""

    def __init__(self, within: Frame, mixing: Mixing, ndim: int) -> None:
        self._within, self._mixing = within, mixing
        squares = mixing.squares.view(*[1] * (ndim + mixing.axis), -1, *[1] * (-mixing.axis - 1))
        self.compliance = within.compliance / within.by_entry(squares)
        self.typical = within.typical * float(squares.log().mean().exp())

    def of_step(self, step: Tensor) -> Tensor:
        return self._within.of_step(self._mixing.of_step(step))

    def of_gradient(self, gradient: Tensor) -> Tensor:
        return self._within.of_gradient(self._mixing.of_gradient(gradient))

    def step(self, coordinates: Tensor) -> Tensor:
        return self._mixing.step(self._within.step(coordinates))


Frames = dict[Variable, Frame]  # for each parameter that moves
Pair = tuple[Tensor, Tensor]  # a step, and the change that it made in the gradient


def coordinates(metric: Tensor | None, frame: Frame, pair: Pair) -> Pair:
    move = frame.of_step(as_step(pair[0], metric))
    return move, frame.of_gradient(as_gradient(pair[1], metric))


def pair_at(metric: Tensor | None, frame: Frame, found: Pair) -> Pair:
    """The inverse of `coordinates`."""
    move = as_gradient(frame.step(found[0]), metric)
    return move, as_step(frame.step(found[1] / frame.compliance), metric)
