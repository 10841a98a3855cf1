"""The one place that decides which back end runs."""

from torch import Tensor

from torch_apda.backends.base import Backend
from torch_apda.backends.cpp.backend import CppBackend
from torch_apda.backends.plain import PlainBackend
from torch_apda.backends.triton.backend import TritonBackend
from torch_apda.utils import is_compiling, release_threads_at_forks

_CPP, _TRITON = CppBackend(), TritonBackend()
_UNFUSED = PlainBackend("fused=False")

release_threads_at_forks()


def choose_backend(*tensors: Tensor, fused: bool | None = None) -> Backend:
    """The quickest one that can take these tensors of one device. `fused=False` is plain."""
    if fused is False or is_compiling():
        return _UNFUSED
    backend = _CPP if tensors[0].is_cpu else _TRITON
    for x in tensors:
        if refusal := backend.refusal(x):
            return PlainBackend(refusal)
    return backend
