"""The race's entrants. Each is `solver(problem, dtype, watch, *settings)`, and never returns.

It calls `watch(x)` after each gradient or iteration, and `watch` ends the run by raising.
Those listed here need only PyTorch; `race_peers.py` lists the others.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from race_fields import Dipole, LocallyLowRank, Unmixing
from race_problems import Imaging, Lensless, Pet
from race_specialists import dipole_admm, lensless_admm, pogm, spdhg, split_bregman, unmixing_admm
from race_torch import adam, at_defaults, condat_vu, lbfgs, one_call, training_loop

import torch_apda as ta


class Entrant(NamedTuple):
    name: str
    solver: Callable
    grid: Sequence = ()  # the values of each setting, in order
    applies: Callable = lambda problem: True
    ours: bool = False
    reference: bool = False  # it finds the minimum, where AcceleratedAPDA does not

    @property
    def middle(self):
        return tuple(values[len(values) // 2] for values in self.grid)


def half_decades(low, high):
    return [float(f"{10 ** (k / 2):.2g}") for k in range(2 * low, 2 * high + 1)]


def from_scratch(fit):
    """For solvers with no callback: run afresh with ever more effort, timing each run alone."""

    def solver(problem, dtype, watch, *settings):
        for effort in itertools.count(watch.first_effort):
            watch.restart_clock(effort)
            watch(*fit(problem, dtype, effort, *settings))

    return solver


def is_a(kind):
    return lambda problem: isinstance(problem, kind)


def is_imaging(problem):
    return isinstance(problem, Imaging) and problem.isotropic


def is_anisotropic(problem):
    return isinstance(problem, Imaging) and not problem.isotropic


def is_denoising(problem):
    return isinstance(problem, Imaging) and all(
        k is None for k in (problem.mask, problem.kernel, problem.rays)
    )


def is_deblurring(problem):
    return isinstance(problem, Imaging) and problem.kernel is not None


def is_tomography(problem):
    return isinstance(problem, Imaging) and problem.rays is not None


def is_isotropic_denoising(problem):
    return is_denoising(problem) and problem.isotropic


IN_PYTORCH = [
    Entrant("AcceleratedAPDA", at_defaults(ta.AcceleratedAPDA, by_solve=True), ours=True),
    Entrant("APDA", at_defaults(ta.APDA), ours=True),
    Entrant("AcceleratedAPDA, own loop", at_defaults(ta.AcceleratedAPDA), ours=True),
    Entrant("denoise", from_scratch(one_call), applies=is_denoising, ours=True),
    Entrant("CondatVu, tuned", training_loop(condat_vu), [half_decades(-3, 3)], is_imaging, True),
    Entrant("ADMM, FFT solve", split_bregman, [half_decades(-3, 0), [1.0, 1.8]], is_deblurring),
    Entrant(
        "ADMM, FFT solve",
        lensless_admm,
        [half_decades(-3, 0), half_decades(-4, -1), half_decades(-5, -2)],
        is_a(Lensless),
        reference=True,
    ),
    Entrant(
        "ADMM, FFT solve", unmixing_admm, [half_decades(-2, 1)], is_a(Unmixing), reference=True
    ),
    Entrant(
        "ADMM, FFT solve", dipole_admm, [half_decades(-3, 0), half_decades(-3, 0)], is_a(Dipole)
    ),
    Entrant("POGM", pogm, applies=is_a(LocallyLowRank)),
    Entrant(
        "SPDHG, preconditioned", spdhg, [[1, 2, 5, 10, 20, 40, 120], half_decades(-1, 2)], is_a(Pet)
    ),
    Entrant(
        "Adam, smoothed TV",
        adam,
        [half_decades(-3, 0), [0.9, 0.97, 0.99, 0.997, 0.999]],
        is_imaging,
    ),
    Entrant("L-BFGS, smoothed TV", lbfgs, [half_decades(-7, -2)], is_imaging),
]
