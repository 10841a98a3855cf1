"""PyTorch optimizers for a smooth loss plus non-smooth penalties, with nothing to tune."""

from torch_apda._denoise.denoising import denoise, denoising_weight
from torch_apda._solve.driver import Result, solve
from torch_apda._solve.find_weight import find_weight
from torch_apda._solve.implicit import differentiable_solve
from torch_apda._solve.stopping import ConvergenceWarning, Record
from torch_apda._utils import __version__ as __version__
from torch_apda._utils.old_paths import keep_old_paths as _keep_old_paths
from torch_apda.functions import (
    L1,
    L2,
    L21,
    Ball,
    Box,
    GroupL1,
    Huber,
    L1Ball,
    NonNegative,
    Nuclear,
    Point,
    Poisson,
    Prox,
    Regularizer,
    Shifted,
    Simplex,
    SquaredL2,
)
from torch_apda.operators.base import Compose, Identity, LinearOperator, Stack
from torch_apda.operators.convolution import Convolution
from torch_apda.operators.gradient import Gradient
from torch_apda.operators.transforms import FFT, Mask
from torch_apda.operators.wavelet import Wavelet
from torch_apda.optim.accelerated import AcceleratedAPDA
from torch_apda.optim.apda import APDA
from torch_apda.optim.base import CompositeOptimizer
from torch_apda.optim.condat_vu import CondatVu
from torch_apda.optim.fista import FISTA
from torch_apda.penalties import TGV, TV, Hessian, Penalty

__all__ = [
    "APDA",
    "FFT",
    "FISTA",
    "L1",
    "L2",
    "L21",
    "TGV",
    "TV",
    "AcceleratedAPDA",
    "Ball",
    "Box",
    "Compose",
    "CompositeOptimizer",
    "CondatVu",
    "ConvergenceWarning",
    "Convolution",
    "Gradient",
    "GroupL1",
    "Hessian",
    "Huber",
    "Identity",
    "L1Ball",
    "LinearOperator",
    "Mask",
    "NonNegative",
    "Nuclear",
    "Penalty",
    "Point",
    "Poisson",
    "Prox",
    "Record",
    "Regularizer",
    "Result",
    "Shifted",
    "Simplex",
    "SquaredL2",
    "Stack",
    "Wavelet",
    "denoise",
    "denoising_weight",
    "differentiable_solve",
    "find_weight",
    "solve",
]


_keep_old_paths()
