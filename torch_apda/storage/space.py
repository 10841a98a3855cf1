"""The shape, dtype and device of a tensor, without the tensor."""

from typing import NamedTuple

import torch
from torch import Tensor


class Space(NamedTuple):
    """The tensors of one shape, dtype and device."""

    shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    is_wide: bool = False  # whether its units are too extreme to work in single precision

    @property
    def working_dtype(self) -> torch.dtype:
        return torch.promote_types(self.dtype, torch.float64 if self.is_wide else torch.float32)

    @classmethod
    def of(cls, x: Tensor) -> "Space":
        return cls(x.shape, x.dtype, x.device)

    def zeros(self) -> Tensor:
        with torch.inference_mode(False):  # a buffer must outlive the mode that it was made in
            return torch.zeros(self.shape, dtype=self.working_dtype, device=self.device)

    def example(self) -> Tensor:
        """A member that takes no memory."""
        return self._replace(shape=torch.Size()).zeros().expand(self.shape)

    def random(self, generator: torch.Generator) -> Tensor:
        drawn = torch.randn(self.shape, dtype=self.working_dtype, generator=generator, device="cpu")
        return drawn.to(self.device)
