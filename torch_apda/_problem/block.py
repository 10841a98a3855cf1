"""Variables that terms tie together, and which of those terms join a variable's own prox."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from torch_apda._kernels.choice import choose_backend
from torch_apda._kernels.plain import has_direct_prox
from torch_apda._utils import Indices, working_dtype
from torch_apda._variables import IDENTITY, PartialSum, Primal, Proximal, Term, Variable, set_metric
from torch_apda.functions import Box, NonNegative, Norm, Regularizer, SumOfLengths


class Stage(IntEnum):
    UNSTARTED = 0
    WITHOUT_LOSS = 1  # it has stepped, but has never had a gradient
    WITH_LOSS = 2
    UNKNOWN = 3  # it has stepped; an older checkpoint did not say how


@dataclass
class History:
    """The little that a block keeps beside its tensors."""

    stage: int = Stage.UNSTARTED
    sweep_age: int = 0  # of the dual momentum
    sweep_batch: int = 0  # how many sweeps the next prox takes before its first test


class Block:
    """Separate blocks have only their step sizes in common."""

    def __init__(self, variables: list[Variable], terms: list[Term], fused: bool | None) -> None:
        self.variables, self.terms, self.is_fused = variables, terms, fused
        self.dual_terms = [term for term in terms if not term.shrinks]  # those that sweeps solve
        self.duals = [dual for term in self.dual_terms for dual in term.duals]
        self.has_cheap_sweeps = all(term.operator.stencil for term in self.dual_terms)
        regularizers = [dual.regularizer for dual in self.duals]
        regularizers += [part.regularizer for x in variables for part in x.proximals]
        self.has_costly_prox = any(each._is_costly() for each in regularizers)
        if self.has_costly_prox and has_direct_prox(variables, self.dual_terms):
            variables[0].needs_one_step = True
        self.norm = 0.0
        self.roundoff = max(torch.finfo(working_dtype(x.space.dtype)).eps for x in variables) / 2
        self.history = History()
        self.members: Sequence[Block] = ()  # the blocks that this one stands for, if it is a pack
        self.backend = choose_backend(*(variable.value for variable in variables), fused=fused)
        self.updates = self.backend.updates(variables, terms)
        is_insisted = fused and not variables[0].is_adams  # there it means PyTorch's fused Adam
        if is_insisted and self.updates.missing_kernel and variables[0].value.numel():
            raise ValueError(
                f"fused=True, but no fused kernel fits the parameter of shape "
                f"{tuple(variables[0].space.shape)}: {self.updates.missing_kernel}. Use fused=None."
            )

    def has_gradient(self) -> bool:
        return any(variable.parameter.grad is not None for variable in self.variables)

    def has_started(self) -> bool:
        if self.members:
            return all(member.has_started() for member in self.members)
        return self.history.stage != Stage.UNSTARTED

    def start(self) -> bool:
        """Note the first step, or the first gradient. Return whether this is either."""
        old = self.history.stage
        if old == Stage.WITH_LOSS:
            return False
        self.history.stage = Stage.WITH_LOSS if self.has_gradient() else Stage.WITHOUT_LOSS
        is_new = old not in (self.history.stage, Stage.UNKNOWN)
        return sum(member.start() for member in self.members) > 0 if self.members else is_new

    def set_metric(self, metrics: Primal) -> None:
        set_metric(self.variables, self.dual_terms, metrics)

    def values(self) -> Primal:
        return {variable: variable.value for variable in self.variables}

    def ys(self) -> list[Tensor]:
        return [dual.value for dual in self.duals]

    def directions(self) -> Primal:
        """`grad f + A^T y`."""
        return self.updates.plus_adjoints({x: x.gradient for x in self.variables}, self.ys())

    def dual_step(self, tau: float) -> float:
        """The longest step with which sweeps solve the prox of `tau`."""
        return 1 / (tau * largest_rate([self]) * (self.norm or 1) ** 2)

    def sweep(self, tau: float, ages: range) -> PartialSum:
        """`Updates.sweep`, with the `dual_step`."""
        return self.updates.sweep(tau, self.dual_step(tau), ages)

    def move_to(self, xs: Primal) -> None:
        for variable, x in xs.items():
            variable.move_to(x)

    def drop_momentum(self) -> None:
        for variable in self.variables:
            variable.extrapolation.zero_()


Blocks = list[Block]


def stacked_norm(variables: Iterable[Variable], terms: Sequence[Term]) -> float:
    """A bound on the norm of the operators together, each weighted by its dual step."""
    return max(
        math.sqrt(sum(term.scale * term.norm**2 for term in terms if variable in term.variables))
        for variable in variables
    )


def take_back(blocks: Iterable[Block], kept: float = 0.0) -> None:
    """Undo the last move, but for the fraction that is `kept`."""
    for block in blocks:
        for variable in block.variables:
            variable.go_back(kept)


def moving_parameters(blocks: Iterable[Block]) -> list[Variable]:
    """The variables that are no fields, and have a positive `lr` in this step."""
    return [x for block in blocks for x in block.variables if x.rate and not x.is_field]


def moving_indices(blocks: Iterable[Block]) -> Indices:
    """Of all the parameters that those stand for."""
    return tuple(member.index for x in moving_parameters(blocks) for member in x.members)


def largest_rate(blocks: Iterable[Block]) -> float:
    """The largest `lr` in this step."""
    return max([variable.rate for block in blocks for variable in block.variables], default=0.0)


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
