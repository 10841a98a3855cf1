"""The tensors of an optimizer's state, as the set-up hands them out."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_apda._utils import Named, aligned
from torch_apda._variables.shards import Layout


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


class Buffer(NamedTuple):
    """A kind of tensor that an optimizer keeps for each variable, or for each dual."""

    key: str  # in the state, and so part of the checkpoint format
    is_real: bool = False  # even if the variable is complex
    fill: float = 0.0


class LooseBuffer(Buffer):
    """One that only some parameters have, in any shape. `Problem.keep` puts it into the state."""


class Store:
    """One parameter's state: the `entries` of this set-up, which reuse those of the last."""

    def __init__(self, old: Named) -> None:
        self.old = dict(old)
        self.entries: dict[str, Tensor] = {}
        self.on_demand: set[str] = set()  # the keys that a new optimizer does not have


class Buffers(dict[str, Tensor]):
    """This rank's parts of named tensors in one space, each mirrored in a parameter's state."""

    def __init__(self, store: Store, prefix: str, space: Space, layout: Layout) -> None:
        super().__init__()
        self.store, self._prefix, self._space, self._layout = store, prefix, space, layout

    def key(self, name: str) -> str:
        return (self._prefix + name).rstrip("_")

    def holds(self, name: str) -> bool:
        """Whether it has that tensor, or can take it over from the last set-up."""
        return name in self or self.key(name) in self.store.old

    def add(self, buffer: Buffer) -> Tensor:
        """Take over the last set-up's tensor if it fits, or else make a new one."""
        name, dtype = buffer.key, self._space.working_dtype
        space = self._space._replace(dtype=dtype.to_real() if buffer.is_real else dtype)
        old = self.store.old.pop(self.key(name), None)
        wanted = space.shape, space.dtype.is_complex
        if isinstance(old, Tensor) and (old.shape, old.is_complex()) == wanted:
            local = self._layout.local(old).to(space.device, space.dtype, copy=old.is_inference())
            self.place(name, aligned(local.contiguous()))
        else:
            new = Space.of(self._layout.local(space.example())).zeros()
            self.place(name, new.fill_(buffer.fill) if buffer.fill else new)
        return self[name]

    def place(self, name: str, local: Tensor) -> None:
        self[name] = local
        self.store.entries[self.key(name)] = self._layout.wrapped(local)

    def remove(self, name: str) -> None:
        self.pop(name, None)
        self.store.entries.pop(self.key(name), None)
