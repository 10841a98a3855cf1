"""Gradients of a minimiser, by implicit differentiation of its optimality conditions.

At the solution, `z = (x, y)` is a fixed point of one primal-dual step `T(z, theta)`, where `theta`
is whatever the loss and the penalties depend on. The gradient `v` of the solution then becomes
`u^T dT/dtheta`, where `u = v + (dT/dz)^T u`. Only that one step is ever recorded.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_apda._problem import Block, Needs, Problem, eigenvalue_from_below
from torch_apda._solve.driver import solve
from torch_apda._solve.second_derivatives import Loss, check_hessian, differentiable_gradient
from torch_apda._solve.stopping import ConvergenceWarning
from torch_apda._utils import (
    ComparingOnce,
    as_real,
    as_tensor,
    inner,
    recording_gradients,
    squared_norm,
    uncompiled,
    warn,
    without_tf32,
)
from torch_apda._utils.numbers import TensorMap
from torch_apda._variables import Space, Vector
from torch_apda.optim.accelerated import AcceleratedAPDA
from torch_apda.optim.base import monitor_of


@uncompiled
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
    r"""Minimise a loss plus penalties, and return the minimiser as a tensor that has gradients.

    .. math:: x^*(\theta) = \arg\min_x \; f(x, \theta) + h(x, \theta) + \sum_i g_i(A_i x, \theta)

    Gradients flow to the weights, bounds and operators, and to what `loss` captures. They
    come from the optimality conditions, so memory does not grow with the number of steps.

    They are not valid if the minimiser is not unique, as often in inpainting; add a small
    `SquaredL2` there. They are at best one-sided where an edge, a zero or an active bound is about
    to appear or vanish. They also need a converged solve, a loss with no kink at the solution,
    proxes written in PyTorch, and with `Nuclear` distinct singular values.

    Args:
        loss: A function of `x` that autograd can differentiate twice. To use an operator of NumPy
            or PyLops in it, apply that as `Compose(operator)(x)`.
        start: The starting tensor. It is not changed, and gets no gradient.
        operator: A penalty or a linear operator, as for `AcceleratedAPDA`.
        regularizer: The function that acts on the operator's output.
        penalties: Further terms.
        constraint: A set or a regularizer on `x` itself.
        tol: The tolerance of the solve. The backward pass solves a linear system to `10 * tol`.
        max_steps: The most steps in each direction. With `TGV` the backward pass takes thousands.

    Returns:
        The minimiser. It has no second derivatives.

    Raises:
        TypeError: If `loss` is no function, or `start` holds integers.

    Warns:
        ConvergenceWarning: If either direction runs out of steps.

    Example:
        >>> import torch, torch_apda as ta
        >>> weight = torch.tensor(0.5, requires_grad=True)
        >>> loss = lambda x: 0.5 * (x - 2).square().sum()
        >>> x = ta.differentiable_solve(loss, torch.zeros(1), regularizer=ta.L1(weight))
        >>> x.sum().backward()  # x is 2 - weight
        >>> round(weight.grad.item(), 3)
        -1.0
    """
    if not callable(loss) or not hasattr(start, "shape"):
        raise TypeError("differentiable_solve takes a function loss(x), then the starting tensor.")
    start = as_tensor(start, "start")
    if not (start.is_floating_point() or start.is_complex()):
        raise TypeError(f"start has dtype {start.dtype}. Convert it, as with start.float().")
    with recording_gradients():
        x = start.detach().clone(memory_format=torch.contiguous_format).requires_grad_()
    optimizer = AcceleratedAPDA(
        [x], operator, regularizer, penalties=penalties, constraint=constraint
    )

    def closure() -> Tensor:
        value = loss(x)
        (x.grad,) = torch.autograd.grad(value, x)  # backward() would reach the caller's tensors
        return value.detach()

    solve(optimizer, closure, tol=tol, max_steps=max_steps)
    solution = x.detach()
    if not torch.is_grad_enabled():
        return solution
    groups, cache = optimizer.param_groups, monitor_of(optimizer).problem().cache
    problem = Problem(groups, optimizer.state, Needs(shrinkage=False), fused=False, cache=cache)
    with without_tf32(x.device.type), ComparingOnce():
        step = _RecordedStep(problem.blocks[0], loss)
    if not step.has_inputs:
        return solution
    return _Solution.apply(
        solution, lambda v: step.backward_solve(v, 10 * tol, max_steps), *step.outputs
    )


class _RecordedStep:
    """`T = (prox(x - tau (grad f + A^T y)), prox(y + sigma A x))`, and its linearisation.

    The two proxes have symmetric Jacobians `Q` and `P`. With `p = tau u_x` and `q = -sigma u_y`,
    and the Hessian `H`, the equation for `u` is

        (1 - Q) p / tau + H Q p + A^T P q = v,      A Q p - (1 - P) q / sigma = 0.

    Multiplied by `Q` and by `P` it is symmetric, which suits MINRES.
    """

    def __init__(self, block: Block, loss: Loss) -> None:
        block.set_metric({})
        self._block, self._count = block, len(block.variables)
        point = [z.clone() for z in (*block.values().values(), *block.ys())]
        self._x = point[0].clone().requires_grad_()
        self._steps = [1.0] * len(point)  # any will do to see what requires gradients
        outputs = loss(point[0]), *self._proxes(self._coupling(point, None))
        self.has_inputs = any(part.requires_grad for part in outputs)
        if not self.has_inputs:
            return
        self._gradient = differentiable_gradient(loss, self._x)
        start = [Space.of(self._x).random(torch.Generator().manual_seed(0))]
        tau = 1 / (eigenvalue_from_below(lambda v: [self._hessian(v[0])], start, 10) or 1.0)
        sigma = 1 / (tau * (block.norm or 1.0) ** 2)
        dual_steps = [sigma * term.scale for term in block.terms for _ in term.duals]
        self._steps = [tau] * self._count + dual_steps
        self._signs = [-1] * self._count + [1] * len(dual_steps)

        coupled = self._coupling(point, self._gradient)
        moves = zip(point, coupled, self._signs, self._steps, strict=True)
        forward = [z + sign * step * move for z, move, sign, step in moves]
        self.outputs = self._proxes(forward)
        self._leaves = [part.detach().requires_grad_() for part in forward]
        self._images = self._proxes(self._leaves)
        direction = start[0].to(self._x.dtype) * point[0].abs()  # so zeros stay in the domain
        check_hessian(loss, self._x, direction, self._hessian(direction))

    def _coupling(self, z: Vector, gradient: Tensor | None) -> list[Tensor]:
        """`(gradient + A^T y, A x)`."""
        block = self._block
        xs = dict(zip(block.variables, z, strict=False))
        start = {block.variables[0]: torch.zeros_like(z[0]) if gradient is None else gradient}
        directions = block.updates.plus_adjoints(start, z[self._count :])
        return [directions[x] for x in xs] + [y for term in block.terms for y in term.forward(xs)]

    def _proxes(self, z: Vector) -> list[Tensor]:
        maps: list[Any] = [x.constraint and x.constraint.prox for x in self._block.variables]
        maps += [dual.regularizer.prox_conjugate for dual in self._block.duals]
        triples = zip(maps, z, self._steps, strict=True)
        return [part if prox is None else prox(part, step) for prox, part, step in triples]

    def _hessian(self, vector: Tensor) -> Tensor:
        return _vjp([self._gradient], [self._x], [vector])[0]

    def _linearised(self, pq: Vector) -> tuple[Vector, list[Tensor]]:
        """`(Q p, P q)`, and the two left-hand sides."""
        kept = _vjp(self._images, self._leaves, pq)
        coupled = self._coupling(kept, self._hessian(kept[0]))
        rows = zip(coupled, pq, kept, self._signs, self._steps, strict=True)
        return kept, [c + (part - whole) * (sign / step) for c, whole, part, sign, step in rows]

    def backward_solve(self, outer: Tensor, tol: float, max_steps: int) -> Vector:
        """`u`, for the solution's gradient `outer`."""
        leaves, roots = self._leaves, [math.sqrt(step) for step in self._steps]

        def packed(sides: Vector) -> Tensor:
            pairs = zip(_vjp(self._images, leaves, sides), roots, strict=True)
            return torch.cat([as_real(part * root).flatten() for part, root in pairs])

        def unpacked(flat: Tensor) -> Vector:
            parts = [leaf.new_empty(leaf.shape) for leaf in leaves]
            pieces = flat.split([as_real(leaf).numel() for leaf in leaves])
            for part, piece, root in zip(parts, pieces, roots, strict=True):
                torch.mul(piece, root, out=as_real(part).view(-1))
            return parts

        v = [outer.to(leaves[0].dtype), *map(torch.zeros_like, leaves[1:])]
        flat, has_converged = minres(
            lambda flat: packed(self._linearised(unpacked(flat))[1]), packed(v), tol, max_steps
        )
        if not has_converged:
            warn(
                f"The gradient of differentiable_solve has not converged in max_steps={max_steps}. "
                "Raise max_steps or tol. If the minimiser is not unique, it has no gradient: add a "
                "small SquaredL2 penalty.",
                ConvergenceWarning,
            )
        # MINRES cannot see what Q and P erase. The equations themselves supply that part.
        pq = unpacked(flat)
        rows = zip(pq, v, self._linearised(pq)[1], self._signs, self._steps, strict=True)
        return [part * (-sign / step) + wanted - side for part, wanted, side, sign, step in rows]


def _vjp(outputs: Vector, inputs: Vector, vectors: Vector) -> Vector:
    live = [pair for pair in zip(outputs, vectors, strict=True) if pair[0].requires_grad]
    if not live:
        return [torch.zeros_like(x) for x in inputs]
    used, weights = zip(*live, strict=True)
    return torch.autograd.grad(used, inputs, weights, retain_graph=True, materialize_grads=True)


class _Solution(torch.autograd.Function):
    """The solution, with its gradient sent into the recorded step."""

    @staticmethod
    def forward(context: Any, solution: Tensor, backward_solve: Any, *stepped: Tensor) -> Tensor:
        context.backward_solve = backward_solve
        return solution.clone()

    @staticmethod
    @once_differentiable
    def backward(context: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        with without_tf32(outer.device.type), ComparingOnce():
            return None, None, *context.backward_solve(outer)


def minres(matrix: TensorMap, target: Tensor, tol: float, max_steps: int) -> tuple[Tensor, bool]:
    """Solve `matrix(x) = target`. Also return whether the relative residual reached `tol`."""
    residual = size = math.sqrt(squared_norm(target))
    x, previous, direction, earlier_direction = (torch.zeros_like(target) for _ in range(4))
    vector, beside = target / (size or 1), 0.0
    cosine, sine, upper, far_upper = 1.0, 0.0, 0.0, 0.0
    for _ in range(max_steps):
        if abs(residual) <= tol * size:
            break
        # One Lanczos step, and the Givens rotation that keeps its tridiagonal matrix triangular.
        product = matrix(vector).sub_(previous, alpha=beside)
        diagonal = float(inner(product, vector))
        beside = math.sqrt(squared_norm(product.sub_(vector, alpha=diagonal)))
        near, pivot = cosine * upper + sine * diagonal, cosine * diagonal - sine * upper
        length = math.hypot(pivot, beside)
        if not length > 0:
            break
        new = (vector - near * direction - far_upper * earlier_direction) / length
        direction, earlier_direction = new, direction
        upper, far_upper = cosine * beside, sine * beside
        cosine, sine = pivot / length, beside / length
        x.add_(direction, alpha=cosine * residual)
        residual *= -sine
        vector, previous = product / (beside or 1), vector
    return x, abs(residual) <= tol * size
