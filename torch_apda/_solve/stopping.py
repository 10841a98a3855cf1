"""When `solve` should stop, and what it should say.

It goes by the residuals of `_problem/residuals.py`, and by how the objective has fallen.
"""

import math
from bisect import bisect_right
from typing import Literal, NamedTuple

import torch

from torch_apda._problem import Problem, has_even_slopes
from torch_apda._utils import is_coarse, warn
from torch_apda.operators.differences import scales_of
from torch_apda.operators.gradient import gradient_within
from torch_apda.optim._monitor import Monitor

Reason = Literal["converged", "stalled", "precision", "max_steps", "callback"]

_LEAST_STEPS_TO_FLOOR, _LEAST_STEPS_TO_STALL = 30, 100
_FIRST_GAP, _CHEAP_GAP = 5, 25  # steps between checks, at most, until the run is long
_READINGS = 20  # of the objective, for each doubling of the run, at least
_EARLY = 2 / 3  # the share of the run with which the rest is compared
_PLATEAU_RESIDUAL = 0.03
_NEAR_FLOOR = 0.1  # the share of the residual that rounding explains
_SINGLE_ROUNDOFF = torch.finfo(torch.float32).eps / 2  # neither TF32 nor autocast touches float64
_ANNEALED = 0.02  # of a step's first length

_STRETCH, _LEAST_STRETCH = 0.28, 3  # its share of the run, and its steps
_MARGIN = 3.0
_SLOWING = 0.6  # the most distance in a stretch, over that in the one before


class ConvergenceWarning(RuntimeWarning):
    """The warning that a solver has stopped before it reached its tolerance.

    Its message says why, and what to do.

    Example:
        >>> import warnings, torch_apda as ta
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ta.ConvergenceWarning)  # raise it as an exception
    """


class Record(NamedTuple):
    """One check that `solve` has made.

    Args:
        step: The number of steps so far in this call.
        seconds: The time so far.
        objective: The loss plus the penalties, or NaN if a term has no value.
        primal_residual: The first of `optimizer.residuals()`. Both are infinite after a step
            that has only measured the loss, or has been taken back.
        dual_residual: The second of those.
        tau: The last primal step size.
        sigma: The last dual step size.

    Example:
        >>> import torch, torch_apda as ta
        >>> x, records = torch.zeros(3, requires_grad=True), []
        >>> optimizer = ta.AcceleratedAPDA([x])
        >>> _ = ta.solve(optimizer, lambda: (x - 1).square().sum(), callback=records.append)
        >>> records[0].step, records[0].objective
        (1, 3.0)
    """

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
    def __init__(self, run: Monitor, tol: float, objective_tol: float) -> None:
        self._run, self._tol, self._objective_tol = run, tol, objective_tol
        self._levelling, self._is_level = Levelling(), False
        self.history: list[Record] = []
        self._beyond_rounding, self._longest_tau = math.inf, 0.0

    def wants_objective(self, step: int) -> bool:
        """Between checks, for `objective_tol`."""
        return bool(self._objective_tol) and not step % (1 + step // _READINGS)

    def finds_level(self, step: int, objective: float) -> bool:
        """Take note of it, and return whether it seems to be within `objective_tol`."""
        problem = self._run.problem()
        if self._objective_tol and not (
            problem.has_soft_sets or problem.groups[0].get("stochastic")
        ):
            self._levelling.note(step, objective, *self._run.agreed(self._run.progress.travelled))
            self._is_level = self._levelling.remaining_fraction() <= self._objective_tol
        return self._is_level

    def ends_by_objective(self) -> bool:
        """A residual that is still large betrays a plateau. The gap goes as its square."""
        allowed = min(_PLATEAU_RESIDUAL, 3 * math.sqrt(self._objective_tol))
        return self._is_level and self._tol < _worst(self.history[-1]) <= allowed

    def check(self, step: int, seconds: float, objective: float) -> Record:
        self._longest_tau = max(self._longest_tau, self._run.progress.tau)
        residuals, beyond_rounding = self._run.assess(self._longest_tau)
        primal, dual, self._beyond_rounding = self._run.agreed(*residuals, beyond_rounding)
        tau, sigma = self._run.progress.tau, self._run.progress.sigma
        self.history.append(Record(step, seconds, objective, primal, dual, tau, sigma))
        return self.history[-1]

    def steps_to_next_check(self) -> int:
        """Half as many as the residuals seem to need. A check costs as much as several steps."""
        last, tol = self.history[-1], self._tol
        least, most = 1 + last.step // 20, max(_FIRST_GAP, last.step // 6)
        if self._run.engine.gradient_work < math.inf:
            most = max(most, min(last.step, _CHEAP_GAP))
        measured = [record for record in self.history if _worst(record) < math.inf]
        if not (tol and measured):
            return most
        latest = min(measured[-2:], key=_worst)
        if _worst(latest) <= tol:  # it awaits only a round of probes
            return 1 if latest is last else least
        early = next((x for x in reversed(measured) if 2 * x.step <= latest.step), None)
        fall = math.log((_worst(early) if early else 1.0) / _worst(latest) or 1.0)
        rate = fall / (latest.step - (early.step if early else 0))
        needed = math.log(_worst(latest) / tol) / rate if rate > 0 else math.inf
        return int(min(max(needed / 2, least), most))

    def ending(self, is_stopped: bool, *, is_last: bool) -> tuple[Reason, str] | None:
        """Why the run ends at the last check, if it does."""
        run, last = self._run, self.history[-1]
        ending = self._natural_ending() if self._tol else None
        if self.ends_by_objective():
            ending = (
                "converged",
                (
                    f"The objective is estimated to be within {self._objective_tol:g} of its "
                    f"minimum, after {last.step} steps."
                ),
            )
        if is_stopped and not (ending and ending[0] == "converged"):
            return "callback", f"The callback stopped the run at step {last.step}."
        if ending is None and is_last:
            return "max_steps", (
                f"Not converged: after max_steps={last.step} {self._state()}. {self._advice()}"
            )
        if ending is None or is_stopped or is_last:
            return ending
        if ending[0] == "converged" and has_even_slopes(run.problem()):
            return ending
        if ending[0] == "precision":
            run.progress.stall()
        return ending if run.engine.stepper.confirms_ending(run.problem(), run.progress) else None

    def _natural_ending(self) -> tuple[Reason, str] | None:
        last = self.history[-1]
        if _worst(last) <= self._tol:
            return "converged", f"Converged to {self._tol:g} in {last.step} steps."
        # Across kinks the curvature seems endless, and so would the rounding that it magnifies.
        if self._run.status().annealing is None and self._is_at_the_rounding_floor():
            advice = self._precision_advice()
            return "precision", f"Stopped at step {last.step}: {self._state()}. {advice}"
        if self._has_stalled():
            best = min(record.objective for record in self.history)
            return "stalled", (
                f"Stopped at step {last.step}: the objective no longer improves, at "
                f"{best:.6g}. {self._roughness_advice()}"
            )
        return None

    def _state(self) -> str:
        measured = [record for record in self.history if _worst(record) < math.inf]
        last = (measured or self.history)[-1]
        return (
            f"the primal residual is {last.primal_residual:.1e} and the dual "
            f"{last.dual_residual:.1e}, with tol={self._tol:g}"
        )

    def _is_at_the_rounding_floor(self) -> bool:
        """Near the floor the residuals wander, or creep on long after the objective is final."""
        last, tol = self.history[-1], self._tol
        if self._gain(_EARLY) > 10 * tol:  # the curvature may be one that has long gone
            return False
        if self._beyond_rounding <= tol and not self._residuals_fall(_EARLY, _LEAST_STEPS_TO_FLOOR):
            return True
        is_near = self._beyond_rounding <= (1 - _NEAR_FLOOR) * _worst(last) < math.inf
        falls_fast = self._residuals_fall(1 / 2, _LEAST_STEPS_TO_FLOOR, 0.1)
        may_converge = falls_fast or _worst(last) <= 3 * tol
        return is_near and not may_converge and self._gain(1 / 2) <= tol / 10

    def _gain(self, fraction: float) -> float:
        """The objective's relative fall since `fraction` of the run; NaN if it has no value."""
        last = self.history[-1].step
        best = min(record.objective for record in self.history)
        early = [record.objective for record in self.history if record.step <= fraction * last]
        fall, scale = (
            min(early, default=math.inf) - best,
            min(abs(best), self.history[0].objective - best),
        )
        return fall / scale if scale else fall and math.inf

    def _residuals_fall(self, fraction: float, least_steps: int, factor: float = 0.8) -> bool:
        """Whether they have since `fraction` of the run; taken for granted in a short one."""
        last = self.history[-1].step
        early = [_worst(record) for record in self.history if record.step <= fraction * last]
        late = [_worst(record) for record in self.history if record.step > fraction * last]
        return last < least_steps or min(late) < factor * min(early, default=math.inf)

    def _has_stalled(self) -> bool:
        """Whether steps that are meant to shrink have done so, and brought next to nothing."""
        annealing = self._run.status().annealing
        return annealing is not None and annealing < _ANNEALED and self.is_on_a_plateau()

    def is_on_a_plateau(self) -> bool:
        """Whether the last third of the run has gained next to nothing."""
        last = self.history[-1]
        if not self._tol or last.step < _LEAST_STEPS_TO_STALL:
            return False
        if math.isnan(last.objective):
            return last.step > 10 * _LEAST_STEPS_TO_STALL and not self._residuals_fall(1 / 3, 0)
        return self._gain(_EARLY) <= 10 * self._tol and not self._residuals_fall(_EARLY, 0)

    def _precision_advice(self) -> str:
        dtypes = [variable.space.dtype for variable in self._run.problem().variables]
        dtype = max(dtypes, key=lambda dtype: torch.finfo(dtype).eps)
        wider = "" if torch.finfo(dtype).bits == 64 else ", or use float64"
        return (
            f"Further steps gain nothing, because of rounding in {dtype}. If that is not accurate "
            f"enough, subtract any offset and mask huge outliers{wider}."
        )

    def _roughness_advice(self) -> str:
        if self._run.problem().groups[0].get("stochastic"):
            return "With stochastic=True the residuals need not vanish."
        if "noise" in self._run.progress.warned:
            return "The gradient differs from call to call, so the residuals need not vanish."
        return (
            "The gradient changes abruptly here, as at a kink, at a very sharp bend or in coarse "
            f"arithmetic, so the residuals need not vanish.{self._arithmetic_advice()}"
        )

    def _arithmetic_advice(self) -> str:
        problem = self._run.problem()
        if problem.storage_roundoff < _SINGLE_ROUNDOFF or not is_coarse([problem.device.type]):
            return ""
        return (
            " TF32 or autocast is on, and its rounding can have that effect. To rule it out, leave "
            "autocast, and set torch.backends.cudnn.allow_tf32 and "
            "torch.backends.cuda.matmul.allow_tf32 to False."
        )

    def _advice(self) -> str:
        if self._run.status().annealing is not None:
            return f"The objective may still improve: raise max_steps. {self._roughness_advice()}"
        if self._residuals_fall(1 / 3, 100):
            return "They are still falling: call solve again to go on, or raise max_steps or tol."
        options = self._run.problem().groups
        is_chosen = {
            name: options[0].get(name) is not None for name in ("tau", "sigma", "rule")
        } | {
            "beta": options[0].get("beta", "auto") != "auto",
            "preconditioner": any(group.get("preconditioner") is not None for group in options),
            "lr": any(float(group["lr"]) not in (0, 1) for group in options),
        }
        if names := ", ".join(name for name in is_chosen if is_chosen[name]):
            return f"They have stopped falling. Check your {names}, which set the steps."
        return (
            "They have stopped falling, above the parameters' rounding. Check that the problem has "
            "a solution and that the loss is the same at every call. Otherwise the problem is "
            f"ill-conditioned: raise max_steps or tol.{self._arithmetic_advice()}"
        )


class Reading(NamedTuple):
    step: int
    objective: float
    least: float  # objective so far
    travelled: float


class Levelling:
    """A heuristic estimate of how far the objective has still to fall.

    The last two stretches of the run are equally long. If the later one gained a fraction `q` of
    the earlier one's gain, a geometric series leaves `q / (1 - q)` of the later gain to come. A
    slow run follows a power law, which leaves more, so the estimate has a margin.
    """

    def __init__(self) -> None:
        self._readings: list[Reading] = []

    def note(self, step: int, objective: float, travelled: float) -> None:
        least = min(objective, self._readings[-1].least) if self._readings else objective
        self._readings.append(Reading(step, objective, least, travelled))

    def remaining_fraction(self) -> float:
        """Of the least objective so far. It is infinite while there is no telling.

        A quick fall may hide a slow one behind it, so the latest steps must not be lengthening.
        """
        last = self._readings[-1]
        stretch = max(int(_STRETCH * last.step), _LEAST_STRETCH)
        if last.step <= 2 * stretch or not last.least:
            return math.inf
        if not (self._has_slowed(stretch, _SLOWING) and self._has_slowed(stretch // 2, 1.0)):
            return math.inf
        first, middle, _ = self._ends(stretch)
        early, late = first.least - middle.least, middle.least - last.least
        if 0 < late >= early:
            return math.inf
        remaining = late and late * max(_MARGIN * late / (early - late), 1)
        return (remaining + last.objective - last.least) / abs(last.least)

    def _has_slowed(self, stretch: int, factor: float) -> bool:
        first, middle, last = self._ends(stretch)
        return last.travelled - middle.travelled <= factor * (middle.travelled - first.travelled)

    def _ends(self, stretch: int) -> list[Reading]:
        """Of the last two stretches."""
        readings = self._readings
        steps = [readings[-1].step - count * stretch for count in (2, 1, 0)]
        return [readings[bisect_right(readings, step, key=lambda x: x.step) - 1] for step in steps]


def warn_if_flat(problem: Problem, smoothness: float) -> None:
    """Warn of an image that has no edges left, though the loss has a large gradient."""
    for term in problem.terms:
        variable, gradient = term.variables[0], gradient_within(term.operator.module)
        if gradient is None or len(term.variables) > 1 or variable.is_field or not variable.rate:
            continue
        if term.duals[0].regularizer._is_set or not variable.space.shape.numel():
            continue
        with problem.exact_arithmetic():
            differences = term.forward({variable: variable.previous})[0] / max(scales_of(gradient))
            parts = variable.previous_gradient, variable.previous, differences
            layouts = variable.layout, variable.layout, term.duals[0].layout
            pairs = zip(parts, layouts, strict=True)
            sums = [[at.partial_sum(x.abs().sum()[None])] for x, at in pairs]
            (slope,), (size,), (variation,) = problem.totals(*sums)
        wanted = slope / smoothness if smoothness and variable.metric is None else 0.0
        if variation < 1e-3 * wanted and wanted > 1e-2 * size:
            warn(
                f"The result is a flat image, in {variable.name}: the penalty's weight swamps "
                "the loss. If the loss is a mean, as F.mse_loss is, give the penalty "
                'reduction="mean" too. Otherwise lower the weight.',
                UserWarning,
            )
            return
