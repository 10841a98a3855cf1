"""Steps for a full-batch loss with kinks.

They must be free to rise for a while. So with a closure the run goes on from a *trial* point, which
waits in a buffer between steps, while the parameters hold the best point so far.
"""

import math
from dataclasses import dataclass, field

from torch_apda.model import ANCHOR, MEAN_GRADIENT, MEAN_SQUARE, Primal
from torch_apda.problem import Problem, moving_indices, moving_parameters
from torch_apda.run import BestPoint, SavedPoint, Step
from torch_apda.step_sizes import exploration
from torch_apda.steppers.moments import MomentStepper

_BEST = SavedPoint("best")
_MEANS = MEAN_GRADIENT, MEAN_SQUARE, ANCHOR
BUFFERS = _BEST.buffer, *_MEANS

_SWEEPS = 4  # with no noise to hide it, the prox's error would show
_RISE = 0.04  # of the least objective; a point above that is only a trial
_PATIENCE = 30  # trials in a row, after which the run goes back to the best point
_LEAP = 30.0  # a rise of this many times the first objective is taken back at once
_MOST_RETURNS = 3  # to one best point; then the closure's value is no objective, or keeps changing
_LONGEST_MOVE = 5.0  # in step lengths; no gradient is over 4.5 times its root mean square


@dataclass
class Kinked(MomentStepper):
    best: BestPoint = field(default_factory=lambda: BestPoint(_BEST))
    trials: int = 0  # in a row
    returns: int = 0  # to the present best point
    noise_images: tuple[int, ...] = ()  # the parameters that began as noise, and still explore

    def note_start(self, step: Step) -> None:
        self.noise_images = exploration.noise_images(step)

    def forget_start(self) -> None:
        self.noise_images = ()

    def take_over(self, problem: Problem) -> None:
        """If it has had a turn before, its steps are as long as they were then."""
        for buffer in _MEANS:
            problem.allocate(buffer)
        self.metric.restart_means()
        self._forget_best()

    def ignore_objective(self) -> None:
        self.returns = _MOST_RETURNS

    def step(self, step: Step) -> None:
        rise = self._compare_with_best(step)
        if self.trials > _PATIENCE or rise > _LEAP:
            return self._go_back(step, rise)
        last_lengths = {index: tensor.length for index, tensor in self.metric.tensors.items()}
        readings = self.metric.adapt(step, is_exact=True)
        images = [self.metric.tensors[index] for index in self.noise_images]
        lasts = [last_lengths.get(index, 0.0) for index in self.noise_images]
        if images and not exploration.explore(images, lasts):
            self.noise_images = ()
            step.progress.stall()  # its turn was for that alone
        self.descend(step, readings, _SWEEPS)
        length = max(tensor.last_length for tensor, _ in readings.values())
        step.progress.longest_move = _LONGEST_MOVE * length * math.sqrt(step.problem.entries)

    def answer(self, problem: Problem) -> Primal:
        variables = self.best.variables(problem) if self.trials else ()
        return {x: self.best.point.of(x) for x in variables}

    def _forget_best(self) -> None:
        self.best.least, self.trials = math.inf, 0

    def _compare_with_best(self, step: Step) -> float:
        """Return the objective's rise above the least, over the first objective."""
        objective = step.objective() if self.returns < _MOST_RETURNS else math.nan
        best, indices = self.best, moving_indices(step.blocks)
        compares = step.progress.age and indices == best.indices and not math.isnan(objective)
        if not compares or step.is_users_move:
            self._forget_best()
        has_risen = objective > best.least + _RISE * abs(best.least)
        self.trials = self.trials + 1 if has_risen else 0
        if self.noise_images:  # it is meant to rise for now
            self.trials = min(self.trials, 1)
        if objective < best.least < math.inf:  # a new best point, not the old one measured again
            self.returns = 0
        best.indices, start = indices, step.progress.start_objective
        best.offer(objective, step.problem)
        return (objective - best.least) / start if has_risen and start else 0.0

    def _go_back(self, step: Step, rise: float) -> None:
        """The next step measures the objective there afresh, in case the loss has changed."""
        self.metric.shorten(1 / max(rise, 2))
        if rise > 2:  # as when an offset passed for the tensor's size
            self.noise_images = ()
            self.metric.restart_means()
        for variable in moving_parameters(step.blocks):
            variable.move_to(variable.project(self.best.point.of(variable)))
            variable.mean_gradient.zero_()
            variable.buffers[ANCHOR.key].copy_(variable.value)  # the way since then is given up
        self.returns += 1
        self._forget_best()
        if self.returns == _MOST_RETURNS:  # the steps were shortened for no reason
            self.metric.tensors = {}
            step.progress.warn_once(
                "closure's value",
                "The closure's value keeps rising while the gradients descend, so it is ignored "
                "from now on. Return the loss that you call backward() on, and call restart() "
                "when that loss changes.",
            )
