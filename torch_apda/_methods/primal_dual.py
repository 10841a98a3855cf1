"""APDA (Vladarean, Malitsky and Cevher, NeurIPS 2021), for `min f(x) + h(x) + sum g_i(A_i x)`."""

import math
from dataclasses import dataclass, field

import torch

from torch_apda._methods import rules
from torch_apda._methods.balance import Balance
from torch_apda._methods.base import SmoothStepper
from torch_apda._methods.first_step import take_first_step
from torch_apda._problem import Block, Needs, Options, Problem, Progress, Step, take_back
from torch_apda._problem.block import Blocks
from torch_apda._variables import Buffer, Quantities

AVERAGE = Buffer("average")

_WILD = 100.0  # L_k tau, which the rules mean to keep under 1

_EVIDENCE_TO_WARN = 20


@dataclass
class PrimalDual(SmoothStepper):
    """Algorithm 1 of the paper, whose prox of `h` is the identity. `L_k` is `progress.smoothness`.

    This chooses `tau`, `sigma` and `theta`. The back end then makes the three updates:

        x_tilde = x + theta (x - x_previous)
        y = prox_{sigma g*}(y + sigma A x_tilde)
        x = prox_{tau h}(x - tau (grad f(x) + A^T y))
    """

    theta: float = 1.0
    total_tau: float = 0.0  # the weight of the ergodic averages
    balance: Balance = field(default_factory=Balance)

    def needs(self, options: Options) -> Needs:
        averages = (AVERAGE,) if options["average"] else ()
        return Needs(averages, averages, shrinkage=not (options["rule"] or averages))

    def step(self, step: Step) -> None:
        progress, options = step.progress, step.options
        progress.tau *= step.kept
        progress.trust_radius *= step.kept if progress.age <= 2 else 1
        if progress.age == 0:
            take_first_step(step, options["tau_init"])
            return
        if self._is_wild(step):
            return self._go_back(step)
        last_tau = math.inf if progress.age == 1 else progress.tau  # tau_0 is infinite
        beta = self.balance.choose(step)

        growth = rules.growth(self.theta, options["rule"])
        tau = min(_limit(step, beta, last_tau), last_tau * growth)
        sigma = beta * tau
        theta = tau / last_tau

        self.total_tau = tau + (self.total_tau if progress.age > 1 else 0.0)
        for block in step.blocks:
            if options["average"]:
                _update_and_average(block, tau, sigma, theta, tau / self.total_tau)
            else:
                block.updates.primal_dual(tau, sigma, theta)
        progress.tau, progress.sigma = tau, sigma
        self.theta = theta

    def _is_wild(self, step: Step) -> bool:
        """Whether the last step ran into a wall, as of an exponential. This is our addition."""
        progress = step.progress
        is_steepest = math.sqrt(step.secant.gradient_norm_sq) >= progress.peak_gradient_norm
        return is_steepest and progress.smoothness * progress.tau > _WILD and not step.is_stationary

    def _go_back(self, step: Step) -> None:
        progress = step.progress
        take_back(step.blocks)
        progress.tau /= math.sqrt(_WILD)
        progress.smoothness = 1 / (_WILD * progress.tau)  # what was seen there does not hold here

    def partial_sums(
        self, problem: Problem, blocks: Blocks, progress: Progress, options: Options
    ) -> Quantities:
        return self.balance.partial_sums(problem, progress, options)


def _limit(step: Step, beta: float, last_tau: float) -> float:
    """The longest step that the rule allows, which is always finite."""
    progress, options, secant = step.progress, step.options, step.secant
    rule, smoothness = options["rule"], progress.smoothness
    coupling = math.sqrt(beta) * step.problem.norm
    if rule == "paper":
        limit = rules.paper_limit(smoothness, coupling, options["c"])
    elif rule == "strongly_convex":
        limit = rules.strongly_convex_limit(smoothness, coupling)
    elif step.problem.constrained:
        limit = rules.proximal_limit(smoothness, secant.curvature(), coupling, last_tau)
    else:
        limit = rules.wide_limit(smoothness, coupling, options["c"])
    if progress.age == 1 and (rule is None or limit == math.inf):
        # L_1 is local, and a loss such as exp(x) can overflow after one long step.
        slope = progress.first_direction_norm
        trusted = progress.trust_radius / slope if slope else limit
        return min(limit, trusted if trusted < math.inf else 1.0)
    if limit < math.inf:
        return limit
    # f is linear here; unchecked, the step would grow until it overflowed.
    slope = math.sqrt(secant.gradient_norm_sq)
    return progress.longest_step() / slope if slope else last_tau


def _update_and_average(
    block: Block, tau: float, sigma: float, theta: float, weight: float
) -> None:
    # The theorem's X_k is the mean of the extrapolated points, weighted by tau.
    for x in block.variables:
        x.buffers[AVERAGE.key].lerp_(torch.lerp(x.previous, x.value, 1 + theta), weight)
    block.updates.primal_dual(tau, sigma, theta)
    for term in block.terms:
        for dual in term.duals:
            dual.buffers[AVERAGE.key].lerp_(dual.value, weight)


@dataclass
class Unassisted(PrimalDual):
    """It cannot mend a step that collapses, so it warns of one."""

    collapsed_steps: int = 0

    def needs(self, options: Options) -> Needs:
        same_batch = options["stochastic"]
        is_guarded = options["rule"] is None and not same_batch
        return super().needs(options)._replace(is_guarded=is_guarded, same_batch=same_batch)

    def _is_wild(self, step: Step) -> bool:
        return False

    def step(self, step: Step) -> None:
        super().step(step)
        progress, secant = step.progress, step.secant
        # A smooth loss changes its gradient as much as this only over a step far longer.
        is_collapsed = math.sqrt(secant.change_norm_sq) > progress.peak_gradient_norm / 100
        is_collapsed &= secant.step_norm_sq < (1e-4 * progress.peak_x_norm) ** 2
        is_collapsed &= progress.age > 1 and secant.change_norm_sq > secant.gradient_norm_sq / 100
        self.collapsed_steps = max(self.collapsed_steps + (1 if is_collapsed else -1), 0)
        if self.collapsed_steps >= _EVIDENCE_TO_WARN:
            progress.warn_once(
                "collapse",
                f"The step size has collapsed (tau = {progress.tau:.1e}): the gradient changes "
                "though the parameters hardly do. If the loss has kinks, leave rule, beta and "
                "average at their defaults. If it is random, pass stochastic=True.",
            )
