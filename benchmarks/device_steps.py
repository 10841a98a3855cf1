"""The device report's time of a step, beside fused Adam, `fused=False` and the bandwidth."""

import functools
import statistics

import torch
from device_solves import check_fused
from devices import clock
from step_cost import resnet18, stepper

import torch_apda as ta

ADAPTIVE = ta.APDA, ta.AcceleratedAPDA
WARM_UP, STEPS = 10, 10


def cases(is_small):
    """The tensors, and the optimizers that are timed on them. The largest come last."""
    small, large, volume = (64, 256, 32) if is_small else (512, 4096, 256)

    def on_image(*shape):
        tv = ta.TV(0.02, len(shape))
        kinds = {f"{x.__name__}, TV": functools.partial(x, operator=tv) for x in ADAPTIVE}
        return lambda: [torch.rand(shape)], kinds

    on_network = {
        title: functools.partial(ta.AcceleratedAPDA, stochastic=True, regularizer=regularizer)
        for title, regularizer in {"minibatches": None, "minibatches, L1": ta.L1(1e-5)}.items()
    }
    width, network = (8, "a thin ResNet-18") if is_small else (64, "ResNet-18")
    return {
        f"{small}²": on_image(small, small),
        network: (lambda: resnet18(width), on_network),
        f"{large}²": on_image(large, large),
        f"{volume}³": on_image(volume, volume, volume),
    }


def bandwidth(device):
    """In bytes a second, read and written, for a copy that no cache holds."""
    source = torch.rand(2**24 if device.type == "cpu" else 2**27, device=device)
    target, times = torch.empty_like(source), []
    for _ in range(WARM_UP):
        began = clock(device)
        target.copy_(source)
        times.append(clock(device) - began)
    return 2 * source.nbytes / statistics.median(times)


def median_step(params, make, device):
    """Half of the entries are seen, as in inpainting."""
    timed_step = stepper(params, make, device, lambda shape: torch.rand(shape).round())
    times = [timed_step() for _ in range(WARM_UP + STEPS)]
    return statistics.median(times[WARM_UP:]), timed_step.optimizer


def timed(draw, make, speed, device):
    params = draw()
    ours, optimizer = median_step(params, functools.partial(make, fused=True), device)
    check_fused(optimizer)
    del optimizer
    plain, _ = median_step(params, functools.partial(make, fused=False), device)
    adam, _ = median_step(params, functools.partial(torch.optim.Adam, fused=True), device)
    entries = sum(x.numel() for x in params)
    return (
        f"{ours * 1e3:.3g} ms, which is {ours / adam:.3g} times fused Adam's {adam * 1e3:.3g} ms; "
        f"fused=False takes {plain * 1e3:.3g} ms; a copy moves {ours * speed / entries:.0f} bytes "
        "an entry in that time"
    )


def run(recorder):
    torch.manual_seed(0)
    device = recorder.device
    speed = bandwidth(device)
    recorder.write("bandwidth", "measured", f"{speed / 1e9:.0f} GB/s")
    for size, (draw, kinds) in cases(device.type == "cpu").items():
        for title, make in kinds.items():
            work = functools.partial(timed, draw, make, speed, device)
            recorder.attempt(f"{title}, {size}", work, "measured")
