"""The kernels that Python calls, each as `run(kernel, entries, *arguments)`."""

from torch_apda.kernels.convolution import correlate
from torch_apda.kernels.measure import measure
from torch_apda.kernels.primal_dual import primal_dual
from torch_apda.kernels.prox import extrapolate, prox
from torch_apda.kernels.runtime import run

__all__ = ["correlate", "extrapolate", "measure", "primal_dual", "prox", "run"]
