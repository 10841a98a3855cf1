"""Penalties: an operator bound to a regularizer, and the ready ones."""

from torch_apda.penalties.base import Penalty, Summand
from torch_apda.penalties.variation import TGV, TV, Hessian
