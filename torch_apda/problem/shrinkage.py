"""Which penalties on a variable itself join its prox, and so give exact zeros."""

import math

from torch_apda.functions import Box, NonNegative, Norm, Regularizer, SumOfLengths
from torch_apda.model import IDENTITY, Proximal, Term


def assign_shrinkage(terms: list[Term]) -> None:
    """Decide it for the terms of one block."""
    for term in terms:
        variable, dual = term.variables[0], term.duals[0]
        if term.operator.stencil is not IDENTITY or len(term.duals) > 1 or variable.shrinkage:
            continue
        regularizer, _ = dual.regularizer._without_factor()
        if variable.constraint is None:
            is_norm = isinstance(regularizer, Norm) and not regularizer._is_foreign()
            fits = is_norm or len(terms) == 1
        else:
            fits = _compose(regularizer, variable.constraint.regularizer)
        if fits:
            term.shrinks, gathers = True, variable.layout.axis != dual.layout.axis
            variable.shrinkage = Proximal(dual.regularizer, variable.layout, gathers)


def _compose(penalty: Regularizer, constraint: Regularizer) -> bool:
    """Whether the prox of the sum is one prox after the other, with the penalty's own dual."""
    if not isinstance(constraint, Box) or type(constraint) not in (Box, NonNegative):
        return False
    if not isinstance(penalty, SumOfLengths) or penalty._is_foreign() or constraint._tensors():
        return False
    if penalty._is_entrywise():
        return bool(constraint.low <= 0 <= constraint.high)
    return (constraint.low, constraint.high) == (0, math.inf) and not penalty._is_smooth
