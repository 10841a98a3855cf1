"""The device report's whole solves: against the CPU's, repeated and resumed."""

import functools
import io

import numpy as np
import race_problems
import race_timing
import torch
from race_data import Drawn
from race_torch import default_optimizer, penalties_of, smooth_loss, tensor

import torch_apda as ta

AGREEMENT = 1e-4  # of two objectives; rounding changes a run's decisions, and so where it stops
STEPS, SAVED_AT = 24, 11
# Each problem's size on a GPU and on the CPU. The CPU also solves the GPU's, in plain PyTorch.
PROBLEMS = {
    "inpainting": (race_problems.inpainting, 200, 40),
    "deblurring": (race_problems.deblurring, 200, 40),
    "CT": (race_problems.tomography, 96, 32),
    "MRI": (functools.partial(race_problems.mri, wavelet_weight=0), 96, 24),
    "a volume": (race_problems.volume, 40, 12),
}


def set_up(problem, **options):
    """The image, its optimizer and its loss, on `race_timing.device`."""
    x, loss = (
        torch.nn.Parameter(tensor(problem.start, np.float32)),
        smooth_loss(problem, np.float32),
    )
    return x, default_optimizer([x], penalties_of(problem), problem, **options), lambda: loss(x)


def check_fused(optimizer):
    if not optimizer.fused:
        raise RuntimeError("A kernel gave way to plain PyTorch.")


def solved(problem, fused):
    x, optimizer, loss = set_up(problem, fused=fused)
    result = ta.solve(optimizer, loss, max_steps=2000)
    if fused:
        check_fused(optimizer)
    return problem.objective(x.numpy(force=True)), result


def on_plain_cpu(problem):
    device, race_timing.device = race_timing.device, torch.device("cpu")
    try:
        return solved(problem, fused=False)
    finally:
        race_timing.device = device


def compared(problem, references, name):
    found, result = solved(problem, fused=True)
    if name not in references:
        references[name] = on_plain_cpu(problem)
    expected, reference = references[name]
    text = (
        f"objective {found:.7g} in {result.steps} steps ({result.reason}); on the CPU "
        f"{expected:.7g} in {reference.steps} ({reference.reason})"
    )
    if not abs(found / expected - 1) <= AGREEMENT or result.reason in ("max_steps", "stalled"):
        raise AssertionError(text)
    return text


def stepped(problem, is_resumed=False):
    x, optimizer, loss = set_up(problem)
    for step in range(STEPS):
        if is_resumed and step == SAVED_AT:
            torch.save((x.detach(), optimizer.state_dict()), file := io.BytesIO())
            values, state = torch.load(io.BytesIO(file.getvalue()), map_location="cpu")
            x, optimizer, loss = set_up(problem)
            x.detach().copy_(values)
            optimizer.load_state_dict(state)
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    check_fused(optimizer)
    return x.detach()


def same_bits(problem, is_resumed):
    first, second = stepped(problem), stepped(problem, is_resumed)
    if not torch.equal(first, second):
        raise AssertionError(f"The two runs differ by up to {(first - second).abs().max():.1e}.")
    return f"the same bits after {STEPS} steps"


def precision_kept(wanted):
    if (found := torch.get_float32_matmul_precision()) != wanted:
        raise AssertionError(f"It was {wanted!r}, and is now {found!r}.")
    return f"still {wanted!r}"


def run(recorder):
    is_small, references = recorder.device.type == "cpu", {}
    problems = {name: make(sizes[is_small], Drawn()) for name, (make, *sizes) in PROBLEMS.items()}
    for precision, suffix in {"highest": "", "high": ", with TF32"}.items():
        torch.set_float32_matmul_precision(precision)
        for name, problem in problems.items():
            recorder.attempt(name + suffix, functools.partial(compared, problem, references, name))
        for title, is_resumed in {"repeated": False, "resumed": True}.items():
            work = functools.partial(same_bits, problems["deblurring"], is_resumed)
            recorder.attempt(f"deblurring, {title}{suffix}", work)
    recorder.attempt("the user's setting of TF32", lambda: precision_kept("high"))
