"""Gradients of a minimiser, by implicit differentiation of its optimality conditions.

At the solution, `z = (x, y)` is a fixed point of one primal-dual step `T(z, theta)`, where `theta`
is whatever the loss and the penalties depend on. The gradient `v` of the solution then becomes
`u^T dT/dtheta`, where `u = v + (dT/dz)^T u`. Only that one step is ever recorded.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_apda.driver import ConvergenceWarning, solve
from torch_apda.operators.bound import Space
from torch_apda.operators.norm import Vector, eigenvalue_from_above, length
from torch_apda.optim.apda import APDA
from torch_apda.problem.block import Block

Loss = Callable[[Tensor], Tensor]


def differentiable_solve(
    loss: Loss,
    start: Tensor,
    operator: Any = None,
    regularizer: Any = None,
    *,
    penalties: Any = (),
    constraint: Any = None,
    tol: float = 1e-5,
    max_steps: int = 10_000,
) -> Tensor:
    """Return the minimiser of `loss(x)` plus the penalties, as a tensor that autograd can cross.

    Gradients reach every tensor that requires them: in `loss`, which must be twice differentiable,
    and in the penalties and the constraint. Memory does not grow with the number of steps. The
    gradients hold where the minimiser is unique and no edge or zero is about to appear or vanish.
    `tol` and `max_steps` apply to the solve, and again to the linear system of the backward pass.
    """
    if not callable(loss) or not isinstance(start, Tensor):
        raise TypeError("differentiable_solve takes a function loss(x), then the starting tensor.")
    x = start.detach().clone(memory_format=torch.contiguous_format).requires_grad_()
    optimizer = APDA([x], operator, regularizer, penalties=penalties, constraint=constraint)

    def closure() -> Tensor:
        value = loss(x)
        (x.grad,) = torch.autograd.grad(value, x)  # backward() would reach the caller's tensors
        return value.detach()

    solve(optimizer, closure, tol=tol, max_steps=max_steps)
    solution = x.detach()
    if not torch.is_grad_enabled():
        return solution
    (block,) = optimizer._problem().blocks
    point = [own.value.clone() for own in block.variables] + [y.value.clone() for y in block.duals]
    unmoved = _step(block, point, torch.zeros_like(point[0]), 1.0, 1.0)
    if not any(part.requires_grad for part in (loss(solution), *unmoved)):
        return solution

    point = [part.requires_grad_() for part in point]
    (gradient,) = torch.autograd.grad(loss(point[0]), point[0], create_graph=True)
    # Steps within Condat-Vu's condition, so that the backward iteration converges.
    smoothness, beta = _hessian_norm(gradient, point[0]), optimizer.beta
    tau = 1 / (smoothness + 1.01 * math.sqrt(beta) * block.norm or 1.0)
    stepped = _step(block, point, gradient, tau, beta * tau)
    weights = [1.0] * len(block.variables) + [math.sqrt(beta * s) for s in block.dual_scales]

    def pull_back(outer: Tensor) -> Vector:
        return _adjoint_fixed_point(stepped, point, outer, weights, tol, max_steps)

    return _Solution.apply(solution, pull_back, *stepped)


def _step(block: Block, point: Vector, gradient: Tensor, tau: float, sigma: float) -> list[Tensor]:
    """`T`: a dual step, then a primal step against the extrapolated duals."""
    count = len(block.variables)
    xs, ys = dict(zip(block.variables, point[:count], strict=True)), list(point[count:])
    new_ys = [y for _, y in block.ascend(ys, xs, sigma)]
    ahead = [2 * new - old for new, old in zip(new_ys, ys, strict=True)]
    directions = block.pulled(ahead, {block.variables[0]: gradient})
    return [*(own.prox(x - tau * directions[own], tau) for own, x in xs.items()), *new_ys]


def _hessian_norm(gradient: Tensor, x: Tensor) -> float:
    if not gradient.requires_grad:
        return 0.0

    def hessian(vector: Vector) -> Vector:
        return torch.autograd.grad(gradient, x, vector, retain_graph=True, materialize_grads=True)

    return eigenvalue_from_above(hessian, [Space.of(x).random(torch.Generator().manual_seed(0))])


def _adjoint_fixed_point(
    stepped: Vector, point: Vector, outer: Tensor, weights: list[float], tol: float, max_steps: int
) -> Vector:
    """Sum the series `v + J^T v + J^T J^T v + ...`, where `J = dT/dz` and `v = (outer, 0)`."""
    term = [outer.to(stepped[0].dtype), *(torch.zeros_like(part) for part in stepped[1:])]
    total, goal = term, tol * length([outer])
    live = [index for index, part in enumerate(stepped) if part.requires_grad]
    for _ in range(max_steps):
        outputs, vectors = [stepped[i] for i in live], [term[i] for i in live]
        term = list(
            torch.autograd.grad(outputs, point, vectors, retain_graph=True, materialize_grads=True)
        )
        total = [a + b for a, b in zip(total, term, strict=True)]
        if length([weight * part for weight, part in zip(weights, term, strict=True)]) <= goal:
            return total
    warnings.warn(
        f"The gradient of differentiable_solve has not converged in max_steps={max_steps}. Raise "
        "max_steps or tol. If the minimiser is not unique, it has no gradient: add a small "
        "SquaredL2 penalty.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return total


class _Solution(torch.autograd.Function):
    """The solution, with its gradient sent into the recorded step."""

    @staticmethod
    def forward(context: Any, solution: Tensor, pull_back: Any, *stepped: Tensor) -> Tensor:
        context.pull_back = pull_back
        return solution.clone()

    @staticmethod
    @once_differentiable
    def backward(context: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *context.pull_back(outer)
