"""Hiding a *trial*: a point whose gradient a stepper wants, but which is not its answer.

While the answer is shown in the parameters, the trial waits in the optimizer's state.
"""

import torch

from torch_apda.model import Primal
from torch_apda.problem import Problem
from torch_apda.run import TRIAL

_CHANCE_AGREEMENT = 0.1  # the share of displaced entries that loaded values may have in common


def show_answer(answer: Primal) -> None:
    """Put it into those entries that still hold the trial, and no others."""
    for x, point in answer.items():
        x.read_value()
        parts = x.value, TRIAL.of(x), point
        for value, trial, shown in zip(*map(x.split, parts), strict=True):
            # A tensor that was loaded whole agrees with the trial only by chance, as at zeros.
            is_trial, is_displaced = value == trial, trial != shown
            is_edited = _CHANCE_AGREEMENT * is_displaced.sum() < (is_trial & is_displaced).sum()
            torch.where(is_trial & (is_edited | is_trial.all()), shown, value, out=value)
        x.place(x.value)


def show_trial(problem: Problem, answer: Primal) -> bool:
    """Unless the user has edited the answer. Return whether the trial is back."""
    for x in answer:
        x.read_value()
    edits = [(x.value != x.project(point)).any()[None] for x, point in answer.items()]
    if problem.total(edits)[0]:
        return False
    TRIAL.restore(list(answer))
    return True
