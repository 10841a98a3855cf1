"""The primal-dual step in plain PyTorch, written over the state to save passes and memory."""

from torch import Tensor

from torch_apda.model.term import Term
from torch_apda.model.variable import Variable
from torch_apda.operators.base import Identity
from torch_apda.operators.bound import BoundOperator
from torch_apda.operators.gradient import Gradient
from torch_apda.problem.block import Block, Descent


class InPlaceBlock(Block):
    """One variable and none of the user's code, so that nothing can fail halfway."""

    has_one_pass = True

    def primal_dual(self, tau: float, sigma: float, theta: float) -> None:
        (own,) = self.variables
        pairs = list(zip(self.dual_terms, self.duals, strict=True))
        x_tilde = own.previous.lerp_(own.value, 1 + theta) if pairs else own.value
        for term, dual in pairs:
            y, step = dual.value, dual.step_size(term.scale * sigma)
            _add_(y, term.module(x_tilde), step)
            y.copy_(dual.regularizer._prox_conjugate_(y, step))  # free if it worked in place
        direction = own.gradient.clone() if pairs else own.gradient
        for term, dual in pairs:
            if isinstance(term.module, Gradient):
                term.module._add_adjoint_(direction, dual.value)
            else:
                direction.add_(dual.value)
        if own.proximals:
            self.accept(
                Descent({own: own.descend(direction, tau)}, {own: direction}, tau), self.ys()
            )
        else:
            own.remember()
            _add_(own.value, direction, own.step_size(tau), -1)


def _add_(x: Tensor, other: Tensor, step: Tensor | float, sign: int = 1) -> None:
    if isinstance(step, Tensor):
        x.addcmul_(step, other, value=sign)
    else:
        x.add_(other, alpha=sign * step)


def plain_block(variables: list[Variable], terms: list[Term]) -> Block:
    """The quickest block for these parts that needs no kernel."""
    parts = [dual.regularizer for term in terms for dual in term.duals]
    parts += [part.regularizer for own in variables for part in own.proximals]
    is_own_code = not any(part._is_foreign() for part in parts) and all(
        type(term.module) in (Identity, Gradient) and isinstance(term.operator, BoundOperator)
        for term in terms
    )
    return (InPlaceBlock if is_own_code and len(variables) == 1 else Block)(variables, terms)
