"""What a step asks of a device, counted on the emulated one. `make gpu-counts` prints a table."""

import os
from functools import partial
from statistics import median_low

import torch

import accelerator
import strict_triton
import torch_apda as ta
from fits import BlurredFit, Fit, MixedFit

LAYERS = [(20 + k, 9) if k % 2 else (4 + k,) for k in range(60)]
MINIBATCHES = partial(ta.APDA, stochastic=True)
STEPS = {
    "`APDA`, TV": ([(36, 64)], ta.APDA, ta.TV(0.03)),
    "`AcceleratedAPDA`, TV": ([(36, 64)], ta.AcceleratedAPDA, ta.TV(0.03)),
    "`AcceleratedAPDA`, TV on a volume": ([(10, 12, 16)], ta.AcceleratedAPDA, ta.TV(0.03, 3)),
    "`AcceleratedAPDA`, TGV": ([(36, 40)], ta.AcceleratedAPDA, ta.TGV(0.01)),
    "quasi-Newton, TV and a shaded blur": ([(36, 64)], ta.AcceleratedAPDA, ta.TV(0.003)),
    "quasi-Newton, TV and mixed channels": ([(3, 24, 32)], ta.AcceleratedAPDA, ta.TV(0.003)),
    "minibatches, TV": ([(2, 30, 32)], MINIBATCHES, ta.TV(0.03)),
    "minibatches, L1 on 60 tensors": (LAYERS, MINIBATCHES, None, ta.L1(0.01)),
}


def set_up(name, device, fused=None):
    shapes, kind, *parts = STEPS[name]
    fit_kind = BlurredFit if "blur" in name else MixedFit if "channels" in name else Fit
    fit = fit_kind(shapes, device, torch.float32)
    fit.weights = [x.round() for x in fit.weights]  # as in inpainting
    return fit, kind(fit.params, *parts, fused=fused)


def counts_by_step(fit, optimizer, steps):
    for _ in range(steps):
        fit.set_gradients()
        before = strict_triton.COUNTS.copy()
        optimizer.step()
        yield strict_triton.COUNTS - before


def counted(name, device, steps, fused=None):
    """The medians over the later half of the steps. Bytes are for each entry."""
    fit, optimizer = set_up(name, device, fused)
    history = list(counts_by_step(fit, optimizer, steps))
    keys = "launches", "bytes", "waits", "uploads"
    found = {key: median_low(step[key] for step in history[steps // 2 :]) for key in keys}
    return found | {"bytes": found["bytes"] / sum(x.numel() for x in fit.params)}


def main():
    os.environ["APDA_BACKEND"] = "triton"
    print("| a step of | launches | unfused | bytes | unfused | waits |\n|---|---|---|---|---|---|")
    for name in STEPS:
        with accelerator.running(has_double=True) as device:
            ours, plain = (counted(name, device, 20, fused) for fused in (True, False))
        cells = [f"{x[key]:,.0f}" for key in ("launches", "bytes") for x in (ours, plain)]
        print(f"| {name}", *cells, f"{ours['waits']} |", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
