"""The one place that decides which back end runs."""

from torch import Tensor

from torch_apda._kernels.cpp.backend import CppBackend
from torch_apda._kernels.cpp.extension import release_threads_at_forks
from torch_apda._kernels.plain import Backend
from torch_apda._kernels.triton.backend import TritonBackend
from torch_apda._utils import is_compiling, is_plain

_CPP, _TRITON = CppBackend(), TritonBackend()
_UNFUSED = Backend("fused=False")

release_threads_at_forks()


def choose_backend(*tensors: Tensor, fused: bool | None = None) -> Backend:
    """The quickest one that can take these tensors of one device. `fused=False` is plain."""
    if fused is False or is_compiling():
        return _UNFUSED
    backend = _CPP if tensors[0].is_cpu else _TRITON
    for x in tensors:
        if refusal := backend.refusal(x):
            return Backend(refusal)
    return backend


def has_wavelet_kernel(x: Tensor) -> bool:
    """Whether the C++ wavelet transform can take it."""
    return choose_backend(x) is _CPP and is_plain(x)
