"""The shape, dtype and device of a tensor, without the tensor."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_apda.utils.numbers import working_dtype


class Space(NamedTuple):
    """The tensors of one shape, dtype and device."""

    shape: torch.Size
    dtype: torch.dtype
    device: torch.device

    @classmethod
    def of(cls, x: Tensor) -> "Space":
        return cls(x.shape, x.dtype, x.device)

    def zeros(self) -> Tensor:
        with torch.inference_mode(False):  # a buffer must outlive the mode that it was made in
            return torch.zeros(self.shape, dtype=working_dtype(self.dtype), device=self.device)

    def example(self) -> Tensor:
        """A member that takes no memory."""
        return self._replace(shape=torch.Size()).zeros().expand(self.shape)

    def random(self, generator: torch.Generator) -> Tensor:
        dtype = working_dtype(self.dtype)
        return torch.randn(self.shape, dtype=dtype, generator=generator, device="cpu").to(
            self.device
        )
