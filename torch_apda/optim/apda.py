"""APDA (Vladarean, Malitsky and Cevher, NeurIPS 2021), for `min f(x) + h(x) + sum g_i(A_i x)`."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_apda import stepsize
from torch_apda._numbers import checked_flag, checked_number
from torch_apda.optim import balance
from torch_apda.optim.adaptive import AdaptiveOptimizer
from torch_apda.optim.base import Params, parts
from torch_apda.problem.assembly import Needs
from torch_apda.problem.block import Block, largest_rate
from torch_apda.problem.problem import Problem
from torch_apda.stepsize import Secant


@dataclass
class _Progress(balance.BalanceProgress):
    theta: float = 1.0
    total_tau: float = 0.0  # the weight of the ergodic averages


class APDA(AdaptiveOptimizer):
    """The adaptive primal-dual algorithm: step sizes from the last two gradients.

    It minimises `f(x) + regularizer(operator(x))`, with autograd supplying the gradient of `f`.

    Args:
        params: Tensors, named tensors or param groups. A group may set its own `lr`, `operator`,
            `regularizer`, `penalties`, `constraint` and `operator_norm`.
        operator: Applied to each parameter: a linear module or function, a matrix, or `None` for
            the identity. A whole penalty such as `TV(weight)` may stand here too.
        regularizer: Acts on the operator's output. `None` leaves adaptive gradient descent.
        penalties: Further terms, each a `Penalty`, `TV` or `TGV`.
        constraint: A set or regularizer applied by its prox, so that every iterate is feasible.
        beta: The ratio `sigma / tau` of the dual and primal steps, or `"auto"`.
        rule: `"paper"` for Algorithm 1, `"strongly_convex"` for the rule of the linear-rate
            theorem, or `None` for the library's best.
        operator_norm: A known upper bound on the operator's norm.
        c: The paper's constant in (0, 1).
        tau_init: The first step size; `None` suits it to the dtype and scale.
        lr: A multiplier on the primal step, for schedulers.
        stochastic: For minibatches; `step` then needs a closure.
        fused: `None` uses the fused kernels where they apply, `False` never, `True` insists.
        average: Keep the ergodic averages of the paper's main theorem, for `averages()`.
    """

    _algorithm = "APDA"
    _shared_options = ("beta", "rule", "c", "tau_init", "stochastic", "average")
    _progress: _Progress
    _position: list[float]  # within a step that updates beta

    def __init__(
        self,
        params: Params,
        operator: Any = None,
        regularizer: Any = None,
        *,
        penalties: Any = (),
        constraint: Any = None,
        beta: float | str = "auto",
        rule: str | None = None,
        operator_norm: float | None = None,
        c: float = 1e-15,
        tau_init: float | None = None,
        lr: float = 1.0,
        stochastic: bool = False,
        fused: bool | None = None,
        average: bool = False,
    ) -> None:
        if rule not in stepsize.RULES:
            raise ValueError(f"rule must be one of {stepsize.RULES}, got {rule!r}.")
        if isinstance(beta, str) and beta != "auto":
            raise ValueError(f"beta must be 'auto' or a positive number, got {beta!r}.")
        if checked_number("c", c) >= 1:
            raise ValueError(f"c must lie strictly between 0 and 1, got {c}.")
        defaults = {
            **parts(operator, regularizer, penalties, constraint, operator_norm, lr),
            "beta": beta if isinstance(beta, str) else checked_number("beta", beta),
            "rule": rule,
            "c": float(c),
            "tau_init": None if tau_init is None else checked_number("tau_init", tau_init),
            "stochastic": stochastic,
            "average": checked_flag("average", average),
        }
        buffers = ("average",) if average else ()
        super().__init__(params, defaults, _Progress(), Needs(buffers, buffers, fused=fused))

    def _iterate(self, problem: Problem, blocks: list[Block], secant: Secant) -> None:
        """One pass of Algorithm 1's loop, with `L_k` in `progress.smoothness`."""
        progress, options = self._progress, self.param_groups[0]
        last_tau = math.inf if progress.age == 1 else progress.tau  # tau_0 is infinite
        beta = self._beta(problem, blocks, secant)

        limit = self._limit(problem, blocks, secant, beta, last_tau)
        tau = min(limit, last_tau * stepsize.growth(progress.theta, options["rule"]))
        sigma, theta = beta * tau, tau / last_tau

        for block in blocks:
            # y <- prox_{sigma g*}(y + sigma A (x + theta (x - x_previous)))
            # x <- prox_{tau h}(x - tau (grad f(x) + A^T y))
            if options["average"]:
                self._update_and_average(block, tau, sigma, theta)
            else:
                block.primal_dual(tau, sigma, theta)
        progress.tau, progress.sigma, progress.theta, progress.beta = tau, sigma, theta, beta
        progress.total_tau = tau + (progress.total_tau if progress.age > 1 else 0.0)

    def _damps_noise(self) -> bool:
        return super()._damps_noise() and self.param_groups[0]["rule"] is None

    def _limit(
        self, problem: Problem, blocks: list[Block], secant: Secant, beta: float, last_tau: float
    ) -> float:
        """The longest step that the rule allows, which is always finite."""
        progress, options = self._progress, self.param_groups[0]
        rule, smoothness = options["rule"], progress.smoothness
        coupling = math.sqrt(beta) * problem.norm
        if rule == "paper":
            limit = stepsize.paper_limit(smoothness, coupling, options["c"])
        elif rule == "strongly_convex":
            limit = stepsize.strongly_convex_limit(smoothness, coupling)
        elif options["stochastic"]:
            limit = stepsize.minibatch_limit(smoothness, coupling * math.sqrt(largest_rate(blocks)))
        elif problem.constrained:
            curvature = secant.curved / secant.moved if secant.moved else 0.0
            limit = stepsize.proximal_limit(smoothness, curvature, coupling, last_tau)
        else:
            limit = stepsize.wide_limit(smoothness, coupling, options["c"])
        if progress.age == 1 and (rule is None or limit == math.inf):
            # L_1 is local, and a loss such as exp(x) can overflow after one long step.
            trusted = progress.reach / progress.force if progress.force else limit
            return min(limit, trusted if trusted < math.inf else 1.0)
        if limit < math.inf:
            return limit
        # f is linear here; unchecked, the step would grow until it overflowed.
        return progress.farthest() / math.sqrt(secant.slope) if secant.slope else last_tau

    def _measure(self, problem: Problem, blocks: list[Block]) -> Secant:
        automatic = self.param_groups[0]["beta"] == "auto" and problem.norm
        if not (automatic and self._progress.update_is_due()) or self._damps_noise():
            return super()._measure(problem, blocks)
        totals = problem.total(self._shares(blocks), balance.position(problem))
        self._position = list(totals[len(Secant._fields) :])
        return Secant(*totals[: len(Secant._fields)])

    def _beta(self, problem: Problem, blocks: list[Block], secant: Secant) -> float:
        progress, fixed = self._progress, self.param_groups[0]["beta"]
        if fixed != "auto" or not problem.norm:
            return 1.0 if fixed == "auto" else fixed
        natural = (progress.smoothness / problem.norm) ** 2
        progress.beta_measured &= progress.age > 1
        if not self._is_resolved(problem, secant):
            if progress.age == 1:
                progress.beta = (self._curvature_stand_in(problem, blocks) / problem.norm) ** 2
        elif self._damps_noise():
            # The dual step grows as a schedule shrinks the primal one, or y would lag behind.
            progress.beta = natural / (4 * largest_rate(blocks))
        elif progress.smoothness:
            if not progress.beta_measured:
                progress.beta, progress.beta_measured = natural, True
            progress.log_smoothness += math.log(progress.smoothness)
            progress.log_count += 1
        if progress.update_is_due() and not self._damps_noise():
            balance.rebalance(progress, problem, secant, self._position)
        return stepsize.bounded_beta(progress.beta)

    def _update_and_average(self, block: Block, tau: float, sigma: float, theta: float) -> None:
        # The theorem's X_k is the mean of the extrapolated points, weighted by tau.
        weight = tau / (tau + self._progress.total_tau) if self._progress.age > 1 else 1.0
        for own in block.variables:
            own.buffers["average"].lerp_(torch.lerp(own.previous, own.value, 1 + theta), weight)
        block.primal_dual(tau, sigma, theta)
        for dual in block.duals:
            dual.buffers["average"].lerp_(dual.value, weight)

    @property
    def beta(self) -> float:
        """The ratio `sigma / tau` in use; an automatic one is 0 until the second step."""
        fixed = self.param_groups[0]["beta"]
        return self._progress.beta if fixed == "auto" else fixed

    def averages(self) -> tuple[list[Tensor], list[Tensor]]:
        """The ergodic averages `X_k` and `Y_k`: a tensor for each parameter, and for each dual."""
        if not self.param_groups[0]["average"]:
            raise RuntimeError("No averages are kept. Build the optimizer with average=True.")
        if self._progress.age < 2:
            raise RuntimeError("The averages begin at the second step. Take more steps first.")
        problem = self._problem()
        started = {
            own.parameter: own.layout.wrapped(own.buffers["average"].clone())
            for block in problem.blocks
            for own in block.variables
            if block.counters["started"] and not own.is_field
        }
        xs = [started.get(param, param.detach().clone()) for param in problem.state]
        return xs, [y.layout.wrapped(y.buffers["average"].clone()) for y in problem.duals]
