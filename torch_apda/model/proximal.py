"""A constraint, or a penalty on a variable itself, as the variable's prox applies it."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_apda.functions import Regularizer, StepSize
from torch_apda.storage import Layout
from torch_apda.utils import is_plain


class Proximal:
    """A regularizer that acts on a variable by its prox, on the gathered tensor if it must."""

    def __init__(self, regularizer: Regularizer, layout: Layout, gathers: bool) -> None:
        self.regularizer, self.gathers, self._layout = regularizer, gathers, layout
        self.kernel: Callable[[Tensor], Tensor] | None = None  # a back end's projection onto a set

    def whole(self, x: Any) -> Any:
        return self._layout.gathered(x) if self.gathers and isinstance(x, Tensor) else x

    def _step(self, step: StepSize) -> StepSize:
        return self.regularizer._step_for(self.whole(step), len(self._layout.shape))

    def prox(self, x: Tensor, step: StepSize) -> Tensor:
        if self.kernel is not None:
            return self.project(x)
        return self._local(self.regularizer.prox(self.whole(x), self._step(step)))

    def project(self, x: Tensor) -> Tensor:
        if self.kernel is not None and is_plain(x):
            return self.kernel(x)
        return self._local(self.regularizer.project(self.whole(x)))

    def subgradient(self, x: Tensor, step: StepSize) -> Tensor:
        """`(x - prox(x)) / step`, without the cancellation."""
        step = self._step(step)
        return self.regularizer.prox_conjugate(self.whole(x) / step, 1 / step)

    def _local(self, x: Tensor) -> Tensor:
        return self._layout.local(x) if self.gathers else x
