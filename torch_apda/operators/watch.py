"""Notices that an operator has changed, however that came about, and follows its norm.

Version counters miss fused optimizers, `.data` and whatever a function captures. So the operator
is applied to a fixed vector at each step, and judged by what comes out.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_apda.model import Vector
from torch_apda.operators.norm import length
from torch_apda.utils import as_real

Map = Callable[[Vector], Vector]

_UNCHANGED = 1e-4  # relative; kernels that add in any order differ by less
_JUMP = 1.2  # in the norm over one step, beyond which following it is not to be trusted
_MARGIN = 1.1  # since the power method comes from below
_SETTLING_STEPS, _WARM_UP = 20, 20


class Watch:
    """After a change it takes one power iteration a step, until the operator has settled."""

    def __init__(self, forward: Map, adjoint: Map, vector: Vector) -> None:
        self._forward, self._adjoint, self._vector = forward, adjoint, vector
        self._leading: Vector | None = None  # the top singular vector, while following
        self._image: Vector = ()
        self._estimate, self._quiet_steps = 0.0, 0
        self._reference = self.reading().tolist()

    def reading(self) -> Tensor:
        """The image's squared length, and a checksum that is sensitive to where its entries lie."""
        vector = self._vector if self._leading is None else self._leading
        self._image = self._forward(vector)
        source, sums = as_real(self._vector[0]).flatten(), []
        for part in self._image:
            flat = as_real(part).flatten()
            count = min(len(flat), len(source))
            sums.append(torch.stack([flat @ flat, flat[-count:] @ source[:count].to(flat.dtype)]))
        if self._leading is None:
            self._image = ()
        return torch.stack(sums).sum(0)

    def has_changed(self, reading: Sequence[float]) -> bool:
        (square, checksum), (old_square, old_checksum) = reading, self._reference
        same_length = abs(square - old_square) <= _UNCHANGED * old_square / 10
        same_places = abs(checksum - old_checksum) <= _UNCHANGED * math.sqrt(old_square)
        return self._leading is not None or not (same_length and same_places)

    def followed_norm(self, bound: float) -> float | None:
        """A new bound from one more iteration, or `None` if it must be estimated afresh."""
        if self._leading is None:
            return None
        last = self._estimate
        self._iterate(self._image)
        estimate = self._estimate
        if not last / _JUMP <= estimate <= last * _JUMP or 2 * _MARGIN * estimate < bound:
            return None
        self._quiet_steps = self._quiet_steps + 1 if abs(estimate - last) <= 1e-3 * last else 0
        if self._quiet_steps >= _SETTLING_STEPS:
            self.rest()
        return max(bound, _MARGIN * estimate) if abs(estimate - last) > 1e-3 * last else bound

    def rest(self) -> None:
        """Take the operator as it is now for the reference."""
        self._leading = None
        self._reference = self.reading().tolist()

    def start_following(self) -> None:
        self._leading, self._quiet_steps = self._vector, 0
        for _ in range(_WARM_UP):
            self._iterate(self._forward(self._leading))

    def _iterate(self, image: Vector) -> None:
        adjoint = self._adjoint(image)
        size = length(adjoint)
        self._estimate = size / length(image) if size else 0.0
        self._leading = [part / size for part in adjoint] if size else self._vector
