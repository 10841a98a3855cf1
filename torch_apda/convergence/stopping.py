"""When `solve` should stop, and what it should say."""

import math
import warnings
from typing import Literal, NamedTuple

import torch

from torch_apda.operators.gradient import gradient_within
from torch_apda.optim.base import CompositeOptimizer

Reason = Literal["converged", "stalled", "precision", "max_steps", "callback"]

_LEAST_STEPS_TO_STALL = 100
_COOLED = 0.02  # of a step's first length


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped before it reached its tolerance."""


class Record(NamedTuple):
    """One check of the stopping rule. `objective` is NaN if a term gives no value."""

    step: int
    seconds: float
    objective: float
    primal_residual: float
    dual_residual: float
    tau: float
    sigma: float


def _worst(record: Record) -> float:
    return max(record.primal_residual, record.dual_residual)


class Judge:
    def __init__(self, optimizer: CompositeOptimizer, tol: float) -> None:
        self._optimizer, self._tol = optimizer, tol
        self.history: list[Record] = []
        self._beyond_rounding = math.inf

    def check(self, step: int, seconds: float, objective: float) -> Record:
        optimizer = self._optimizer
        residuals, self._beyond_rounding = optimizer._assess()
        self.history.append(
            Record(step, seconds, objective, *residuals, optimizer.tau, optimizer.sigma)
        )
        return self.history[-1]

    def steps_to_next_check(self) -> int:
        """Checks thin out, since one costs several steps; unless only a few probes are awaited."""
        last = self.history[-1]
        return 3 if _worst(last) <= self._tol != 0 else max(5, last.step // 6)

    def ending(self, is_stopped: bool, *, is_last: bool) -> tuple[Reason, str] | None:
        """Why the run ends at the last check, if it does."""
        last, tol = self.history[-1], self._tol
        if tol and _worst(last) <= tol:
            engine, problem = self._optimizer._engine, self._optimizer._problem()
            if not (is_stopped or is_last or engine.stepper.vouches(problem, engine.progress)):
                return None
            return "converged", f"Converged to {tol:g} in {last.step} steps."
        if is_stopped:
            return "callback", f"The callback stopped the run at step {last.step}."
        state = (
            f"the primal residual is {last.primal_residual:.1e} and the dual "
            f"{last.dual_residual:.1e}, with tol={tol:g}"
        )
        if tol and self._beyond_rounding <= tol and not self._residuals_fall(2 / 3, 30):
            return "precision", f"Stopped at step {last.step}: {state}. {self._precision_advice()}"
        if tol and self._has_stalled():
            return "stalled", (
                f"Stopped at step {last.step}: the objective no longer improves, at "
                f"{min(own.objective for own in self.history):.6g}. {self._roughness_advice()}"
            )
        if is_last:
            return (
                "max_steps",
                f"Not converged: after max_steps={last.step} {state}. {self._advice()}",
            )
        return None

    def _residuals_fall(self, share: float, least_steps: int) -> bool:
        """Whether they have since `share` of the run; taken for granted in a short one."""
        last = self.history[-1].step
        early = [_worst(record) for record in self.history if record.step <= share * last]
        late = [_worst(record) for record in self.history if record.step > share * last]
        return last < least_steps or min(late) < 0.8 * min(early, default=math.inf)

    def _has_stalled(self) -> bool:
        """Whether steps that are meant to shrink have done so, and brought next to nothing."""
        annealing = self._optimizer._engine.stepper.annealing()
        return annealing is not None and annealing < _COOLED and self.is_on_a_plateau()

    def is_on_a_plateau(self) -> bool:
        """Whether the last third of the run has gained next to nothing."""
        last = self.history[-1]
        if not self._tol or last.step < _LEAST_STEPS_TO_STALL:
            return False
        if math.isnan(last.objective):
            return last.step > 10 * _LEAST_STEPS_TO_STALL and not self._residuals_fall(1 / 3, 0)
        best = min(record.objective for record in self.history)
        earlier = min(own.objective for own in self.history if own.step <= 2 * last.step / 3)
        scale = min(abs(best), self.history[0].objective - best)
        is_settled = earlier - best <= 10 * self._tol * scale
        return is_settled and not self._residuals_fall(2 / 3, 0)

    def _precision_advice(self) -> str:
        dtype = max(
            (own.space.dtype for own in self._optimizer._problem().variables),
            key=lambda dtype: torch.finfo(dtype).eps,
        )
        wider = "" if torch.finfo(dtype).bits == 64 else ", or use float64"
        return (
            f"Rounding in {dtype} explains that much: the values are too large beside the "
            f"penalty's effect on them. Subtract any offset and mask huge outliers{wider}."
        )

    def _roughness_advice(self) -> str:
        if self._optimizer.param_groups[0].get("stochastic"):
            return "With stochastic=True the residuals need not vanish."
        return (
            "The loss is not smooth here, so the residuals need not vanish. If it should be "
            "smooth, its arithmetic is too coarse: switch off TF32 "
            "(torch.backends.cudnn.allow_tf32) and autocast."
        )

    def _advice(self) -> str:
        optimizer = self._optimizer
        if optimizer._engine.stepper.annealing() is not None:
            return f"The objective may still improve: raise max_steps. {self._roughness_advice()}"
        if self._residuals_fall(1 / 3, 100):
            return (
                "They are still falling: call solve again to carry on, or raise max_steps or tol."
            )
        options = optimizer.param_groups
        chosen = [name for name in ("tau", "sigma", "rule") if options[0].get(name) is not None]
        chosen += ["beta"] * (options[0].get("beta", "auto") != "auto")
        chosen += ["lr"] * any(float(group["lr"]) not in (0, 1) for group in options)
        if chosen:
            return (
                f"They have stopped falling. Check your {', '.join(chosen)}, which set the steps."
            )
        return (
            "They have stopped falling, above the parameters' rounding. Check that the problem has "
            "a solution and that the loss is the same at every call; TF32 and autocast also set a "
            "floor. Otherwise the problem is ill-conditioned: raise max_steps or tol."
        )


def warn_if_flat(optimizer: CompositeOptimizer) -> None:
    """Warn of an image that has no edges left, though the loss is pulling hard for some."""
    problem = optimizer._problem()
    for term in problem.terms:
        own, gradient = term.variables[0], gradient_within(term.operator.module)
        if gradient is None or len(term.variables) > 1 or own.is_field or not own.rate:
            continue
        if term.duals[0].regularizer._is_set() or not own.space.shape.numel():
            continue
        with problem.exact_arithmetic():
            differences = term.forward({own: own.previous})[0] * min(gradient.spacing)
            sizes = [
                own.layout.partial_sum(x.abs().sum()[None])
                for x in (own.previous_gradient, own.previous)
            ]
            variation, force, size = problem.totals(
                [term.duals[0].layout.partial_sum(differences.abs().sum()[None])],
                *([x] for x in sizes),
            )
        smoothness = optimizer._engine.progress.trusted_smoothness
        wanted = force[0] / smoothness if smoothness and own.metric is None else 0.0
        if variation[0] < 1e-3 * wanted and wanted > 1e-2 * size[0]:
            warnings.warn(
                "The result is a flat image: the penalty's weight swamps the loss. If the loss is "
                'a mean, as F.mse_loss is, give the penalty reduction="mean" too. Otherwise lower '
                "the weight.",
                UserWarning,
                stacklevel=3,
            )
            return
