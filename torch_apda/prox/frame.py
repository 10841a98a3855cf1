"""Coordinates in which one variable's part of a metric `M = W C W` is the identity.

`W` is diagonal: the variable's own `metric` is `W^-2`. `C` is diagonal in a basis of frequencies,
or absent. A step `d` has the coordinates `C^(1/2) W d`, and a gradient `g` has `C^(-1/2) W^-1 g`.
"""

import torch
from torch import Tensor

from torch_apda.model import Variable
from torch_apda.prox.bases import Fourier
from torch_apda.utils import as_real, in_metric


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


class SpectralFrame(Frame):
    def __init__(self, basis: Fourier, spectrum: Tensor) -> None:
        curvature, weights = basis.as_rows(spectrum), basis.frequencies.weights
        self._basis, self.compliance = basis, (1 / curvature).flatten()
        self.typical = float(spectrum.log().mean().exp())
        self._of_step = (curvature * weights).sqrt_()
        self._of_gradient = self._of_step / curvature
        self._to_step = (self._of_step * basis.pixels).reciprocal_().flatten()

    def of_step(self, step: Tensor) -> Tensor:
        return self._basis.forward(step).mul_(self._of_step).flatten()

    def of_gradient(self, gradient: Tensor) -> Tensor:
        return self._basis.forward(gradient).mul_(self._of_gradient).flatten()

    def step(self, coordinates: Tensor) -> Tensor:
        return self._basis.backward(coordinates * self._to_step)


Frames = dict[Variable, Frame]  # for each parameter that moves


def coordinates(x: Variable, frame: Frame, pair: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """Those of a step of `x`, and of the change that it made in the gradient."""
    step, change = in_metric(pair[0], x.metric, -0.5), in_metric(pair[1], x.metric, 0.5)
    return frame.of_step(step), frame.of_gradient(change)
