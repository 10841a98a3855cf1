"""Regularizers and constraints: a value and a prox."""

from torch_apda.functions.adapters import Prox, Scaled, Shifted, as_regularizer, vet
from torch_apda.functions.base import Data, Regularizer, StepSize
from torch_apda.functions.indicators import Ball, Box, NonNegative, Point
from torch_apda.functions.norms import L1, L2, L21, GroupL1, Huber, Norm, SquaredL2, SumOfLengths
from torch_apda.functions.nuclear import Nuclear
from torch_apda.functions.poisson import Poisson
from torch_apda.functions.simplices import BoundedLengths, L1Ball, Simplex
