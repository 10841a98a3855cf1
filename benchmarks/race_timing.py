"""Running one entrant on one problem: scoring off the clock, sweeping settings, peak memory."""

import contextlib
import itertools
import math
import time
from dataclasses import dataclass, field

import numpy as np
import torch
from devices import clock, on_host, peak_megabytes

device = torch.device("cpu")  # of the entrants that run in PyTorch


class Finished(Exception):
    pass


class Stopwatch:
    """Ends a run after `calls` calls, and scores nothing."""

    def __init__(self, calls, first_effort=0):
        self.calls, self.first_effort, self.effort = calls, first_effort, None
        self.seconds = math.inf
        self.count, self.began = 0, clock(device)

    def restart_clock(self, effort):
        self.effort, self.began = effort, clock(device)

    def __call__(self, x, steps=None):
        self.count += 1
        if self.count >= self.calls:
            self.seconds = clock(device) - self.began
            raise Finished


class Scorer(Stopwatch):
    """Scores the iterates with the clock stopped, every 3% of the way, until one is accurate."""

    def __init__(self, error_of, target, seconds):
        super().__init__(math.inf)
        self.error_of, self.target, self.limit = error_of, target, seconds
        self.curve, self.due = [], 1

    def __call__(self, x, steps=None):
        super().__call__(x)
        late = time.perf_counter() - self.began > self.limit
        if self.count >= self.due or late:  # only then does it wait for the device
            self.seconds = clock(device) - self.began
            error = self.error_of(x)
            self.curve.append((self.seconds, error if math.isfinite(error) else math.inf))
            self.steps, self.due = steps or self.count, self.count + 1 + self.count // 33
            # A solver that starts afresh may stop improving without ever taking longer.
            if late or not error > self.target or error > 1e12 or (self.effort or 0) > 40:
                raise Finished
            self.began = time.perf_counter() - self.seconds


@dataclass
class Outcome:
    setting: object
    seconds: float  # infinite if the target was not reached
    steps: int
    error: float
    limit: float
    curve: list = field(repr=False)
    megabytes: float = math.nan

    def rank(self):
        return self.seconds, self.error


def drive(entrant, problem, dtype, setting, watch):
    with contextlib.suppress(Finished, FloatingPointError):
        entrant.solver(problem, dtype, watch, *setting)
    return watch


def scored_on_host(problem):
    return lambda x: problem.objective(np.asarray(on_host(x)))


def reference_optimum(problem, entrants, target, score=None, seconds=math.inf):
    """The lowest objective of a float64 run that goes on until it gains under 1% of `target`."""
    values, score = [], score or scored_on_host(problem)

    def gain(x):
        values.append(min([score(x), *values[-1:]]))
        return values[max(len(values) - 15, 0)] / values[-1] - 1 if len(values) > 15 else 1

    entrant = next((e for e in entrants if e.reference and e.applies(problem)), entrants[0])
    scorer = drive(
        entrant, problem, np.float64, entrant.middle, Scorer(gain, target / 100, seconds)
    )
    if scorer.seconds > seconds:
        raise TimeoutError(f"the minimum was not found in {seconds:.0f} s")
    return values[-1]


def around(grid, setting):
    """The setting itself, then those at most one place away along every axis."""
    yield setting
    places = [values.index(value) for values, value in zip(grid, setting, strict=True)]
    near = [values[max(k - 1, 0) : k + 2] for values, k in zip(grid, places, strict=True)]
    yield from itertools.product(*near)


class Heat:
    """One problem, in one precision, to one relative accuracy."""

    def __init__(self, problem, optimum, dtype, target, score=None):
        self.problem, self.optimum, self.dtype, self.target = problem, optimum, dtype, target
        self.score = score or scored_on_host(problem)

    def error_of(self, x):
        error = float(self.score(x) / self.optimum - 1)
        if error < -self.target / 10:
            raise RuntimeError(f"An entrant beat the reference optimum by {-error:.1e}.")
        return error

    def run(self, entrant, setting, limit, repeat=False):
        race = entrant, self.problem, self.dtype, setting
        scorer = drive(*race, Scorer(self.error_of, self.target, limit))
        curve = scorer.curve or [(limit, math.inf)]
        seconds = curve[-1][0] if curve[-1][1] <= self.target else math.inf
        if repeat and seconds < 2:  # scoring cools the caches, so time short runs again without it
            again = (scorer.count, 0) if scorer.effort is None else (1, scorer.effort)
            best = min(seconds, *(drive(*race, Stopwatch(*again)).seconds for _ in range(3)))
            curve, seconds = [(t * best / seconds, error) for t, error in curve], best
        lowest = min(error for _, error in curve)
        return Outcome(setting, seconds, getattr(scorer, "steps", 0), lowest, limit, curve)

    def best_setting(self, entrant, limit, first, deadline=math.inf):
        """Walk the grid from `first` until every neighbouring setting is worse, or time is up."""
        best, tried = first, {}
        while entrant.grid and (
            untried := [s for s in around(entrant.grid, best) if s not in tried]
        ):
            if time.time() > deadline:
                break
            seconds = min(limit, 1.1 * tried[best].seconds) if tried else limit
            tried[untried[0]] = self.run(entrant, untried[0], seconds)
            best = min(tried, key=lambda setting: tried[setting].rank())
        return best

    def peak_megabytes(self, entrant, setting):
        """Over the set-up and the first steps."""
        watch = Stopwatch(6 if entrant.grid or entrant.ours else 1)
        return peak_megabytes(
            device, lambda: drive(entrant, self.problem, self.dtype, setting, watch)
        )
