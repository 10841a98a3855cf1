"""The device report's race, against the rivals that need only PyTorch."""

import functools
import math
import time

import numpy as np
import race_fields
import race_problems
import race_timing
import torch
from device_solves import check_fused, set_up
from devices import clock, peak_megabytes
from race_data import Drawn
from race_entrants import IN_PYTORCH
from race_timing import Heat, reference_optimum
from race_torch import is_non_negative, penalties_of, smooth_loss, tensor

import torch_apda as ta

TARGET = 1e-4  # the objective's distance from its minimum
RIVALS_PATIENCE = 5  # in multiples of our own time
SPARE = 0.25  # of the time, since a run that has begun is finished
# Each problem's size on a GPU and on the CPU.
PROBLEMS = {
    "inpainting": (race_problems.inpainting, 512, 32),
    "deblurring": (race_problems.deblurring, 512, 32),
    "tomography": (race_problems.tomography, 192, 24),
    "volume": (race_problems.volume, 96, 10),
    "unmixing": (race_fields.unmixing, 256, 12),
    "dipole inversion": (race_fields.dipole, 96, 12),
    "locally low rank": (race_fields.locally_low_rank, 128, 16),
}


def scored_on_device(problem):
    """The host would take far longer to score an iterate than a GPU takes to find it."""
    loss, penalties = smooth_loss(problem, np.float64), penalties_of(problem)

    def score(x):
        x = x.to(torch.promote_types(x.dtype, torch.float64))
        x = x.clamp_min(0) if is_non_negative(problem) else x
        return (loss(x) + sum(penalty(x) for penalty in penalties)).item()

    start, expected = tensor(problem.start, np.float64), problem.objective(problem.start)
    if not math.isclose(found := score(start), expected, rel_tol=1e-9):
        raise AssertionError(f"The device scores the start as {found}, and NumPy as {expected}.")
    return score


def whole_solve(heat):
    device, ends = race_timing.device, []

    def work():
        began = clock(device)
        x, optimizer, loss = set_up(heat.problem)
        steps = ta.solve(optimizer, loss, max_steps=2000).steps
        ends.append((clock(device) - began, steps, x.detach()))
        if not isinstance(heat.problem, race_fields.LocallyLowRank):  # its prox has no kernel
            check_fused(optimizer)

    work()  # each kernel compiles at its first use
    megabytes = peak_megabytes(device, work)
    seconds, steps, x = ends[-1]
    return (
        f"solve returns after {seconds:.3g} s and {steps} steps, {heat.error_of(x):.0e} above the "
        f"minimum, with a peak of {megabytes:.0f} MB"
    )


def tuned(heat, entrant, ours, seconds):
    """Its time to the target, at the best setting that there was time to find."""
    deadline, limit = time.time() + seconds, max(RIVALS_PATIENCE * ours, 0.05)
    heat.run(entrant, entrant.middle, limit / 10)  # warms up
    setting = heat.best_setting(entrant, limit, entrant.middle, deadline)
    note = "; its tuning was cut short" if entrant.grid and time.time() > deadline else ""
    outcome = heat.run(entrant, setting, limit, repeat=True)
    if outcome.seconds == math.inf:
        return f"over {limit:.2g} s, by when it was {outcome.error:.0e} away{note}"
    return (
        f"{outcome.seconds:.3g} s, or {outcome.seconds / ours:.2g} times AcceleratedAPDA's, with a "
        f"peak of {heat.peak_megabytes(entrant, setting):.0f} MB{note}"
    )


def race(recorder, name, problem, seconds):
    deadline, score = time.time() + seconds, scored_on_device(problem)
    default, *others = [entrant for entrant in IN_PYTORCH if entrant.applies(problem)]
    optimum = reference_optimum(problem, IN_PYTORCH, TARGET, score, seconds)
    heat = Heat(problem, optimum, np.float32, TARGET, score)
    recorder.attempt(f"{name}: solve", lambda: whole_solve(heat), "measured")
    ours = heat.run(default, (), seconds, repeat=True).seconds
    if ours == math.inf:
        raise TimeoutError(f"AcceleratedAPDA did not reach the target in {seconds:.0f} s")
    recorder.write(f"{name}: {default.name}", "measured", f"{ours:.3g} s to within {TARGET:g}")
    others.sort(key=lambda entrant: (entrant.ours, not entrant.name.startswith("ADMM")))
    for place, entrant in enumerate(others):
        share = (deadline - time.time()) / (len(others) - place)
        if share > 0:
            work = functools.partial(tuned, heat, entrant, ours, share * (1 - SPARE))
            recorder.attempt(f"{name}: {entrant.name}", work, "measured")
        else:
            recorder.write(f"{name}: {entrant.name}", "skipped", "No time was left.")
    return f"{optimum:.8g}"


def run(recorder):
    for place, (title, (make, *sizes)) in enumerate(PROBLEMS.items()):
        problem = make(sizes[recorder.device.type == "cpu"], Drawn())
        name = f"{title} {' x '.join(map(str, problem.start.shape))}"
        seconds = (1 - SPARE) * recorder.seconds_left() / (len(PROBLEMS) - place)
        work = functools.partial(race, recorder, name, problem, seconds)
        recorder.attempt(f"{name}: the minimum", work, "measured")
