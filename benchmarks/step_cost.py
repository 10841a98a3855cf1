"""The cost of one step, beside Adam's.

Usage: python benchmarks/step_cost.py [--quick] [--device cuda]

Rivals take turns, and each figure is the median of the turns, so that noise hits both alike.
"""

import argparse
import functools
import importlib.util
import statistics

import torch
from devices import checked_device, clock

from torch_apda import (
    APDA,
    L1,
    L21,
    TGV,
    TV,
    AcceleratedAPDA,
    Ball,
    Gradient,
    Hessian,
    Huber,
    Penalty,
    SquaredL2,
    Wavelet,
)

PENALTIES = {
    "TV": {"operator": TV(0.1)},
    "periodic TV": {"operator": TV(0.1, boundary="periodic")},
    "Huber TV": {"operator": Gradient(), "regularizer": Huber(0.1, 0.01, 0)},
    "TV with L1": {"penalties": [TV(0.1), Penalty(None, L1(0.01))]},
    "complex TV": {"operator": TV(0.1)},
    "TGV": {"operator": TGV(0.1)},
    "TV, `fused=False`": {"operator": TV(0.1), "fused": False},
}
if importlib.util.find_spec("pywt"):
    WAVELETS = Penalty(Wavelet(), L1(0.01))
    PENALTIES["wavelets"] = {"operator": WAVELETS}
    PENALTIES["TV with wavelets"] = {"penalties": [TV(0.1), WAVELETS]}


def resnet18(width=64):
    """Random tensors in the shapes of that network's 62 parameters."""
    layers, last = [(width, 3, 7, 7)], width
    for channels in (width, 2 * width, 4 * width, 8 * width):
        layers += [(channels, last, 3, 3), *[(channels, channels, 3, 3)] * 3]
        if channels != last:
            layers.append((channels, last, 1, 1))
        last = channels
    shapes = [shape for layer in layers for shape in (layer, layer[:1], layer[:1])]
    return [0.05 * torch.randn(shape) for shape in (*shapes, (1000, last), (1000,))]


def stepper(params, make, device, curvatures=lambda shape: 0.1 + torch.rand(shape)):
    """A function that times one step on a real problem; the gradient is made outside the clock."""
    targets = [torch.rand_like(param).to(device) for param in params]
    weights = [curvatures(param.shape).to(device) for param in params]
    params = [torch.nn.Parameter(param.detach().to(device, copy=True)) for param in params]
    for param in params:
        param.grad = torch.empty_like(param)
    optimizer = make(params)

    def timed_step():
        for param, target, weight in zip(params, targets, weights, strict=True):
            torch.sub(param.detach(), target, out=param.grad).mul_(weight)
        began = clock(device)
        optimizer.step()
        return clock(device) - began

    timed_step.optimizer = optimizer
    return timed_step


def adam(params, **options):
    """Fused on a GPU, as its users run it."""
    return torch.optim.Adam(
        params, **options, fused=(params[0].is_cuda and not params[0].is_complex()) or None
    )


def compare(title, params, make, calls, device, rival=adam, units=1, turns=9):
    """The ratio is divided by `units`."""
    timers = stepper(params, make, device), stepper(params, rival, device)
    rounds = [
        [sum(timer() for _ in range(calls)) / calls for timer in timers] for _ in range(turns)
    ]
    ours, theirs = (statistics.median(column) for column in zip(*rounds, strict=True))
    print(f"| {title} | {ours * 1e3:.3g} ms | {ours / theirs / units:.2f} |", flush=True)


def compare_stencils(device):
    print("\n| `APDA` | a step | over plain TV's, for each difference |\n|---|---|---|")
    for title, shape in {"512²": (512, 512), "2048²": (2048, 2048), "96³": (96, 96, 96)}.items():
        image, ndim = torch.rand(shape), len(shape)
        radius = torch.linspace(-1, 1, shape[-1]) ** 2
        wraps = ["periodic", *["neumann"] * (ndim - 1)]
        for name, penalty in {
            "TV along chosen axes": TV(0.1, dim=(-1, 0)),
            "TV with a weight and a boundary by axis": TV(
                0.1, ndim, boundary=wraps, axis_weights=range(1, ndim + 1)
            ),
            "TV in a mask": TV(0.1, ndim, mask=radius[:, None] + radius < 0.8),
            "Hessian": Hessian(0.1, ndim),
        }.items():
            axes, differences = penalty.operator.ndim, len(penalty.operator(image))
            ours, plain = (functools.partial(APDA, operator=x) for x in (penalty, TV(0.1, axes)))
            calls = max(8_000_000 // image.numel(), 3)
            compare(f"{name}, {title}", [image], ours, calls, device, plain, differences / axes)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="the penalties at 512 x 512 only")
    parser.add_argument("--device", type=checked_device, default="cpu", help="such as cuda")
    options = parser.parse_args(arguments)
    beside_adam = functools.partial(compare, device=options.device)
    torch.manual_seed(0)

    print("| `APDA` at 512² | a step | over Adam's |\n|---|---|---|")
    for title, parts in PENALTIES.items():
        image = torch.rand(512, 512, dtype=torch.complex64 if "complex" in title else None)
        beside_adam(title, [image], lambda x, parts=parts: APDA(x, **parts), 40)
    if options.quick:
        return
    compare_stencils(options.device)
    print("\n| other sizes | a step | over Adam's |\n|---|---|---|")
    for size in (4, 256, 1024, 4096):
        image, calls = torch.rand(size, size), min(20_000 // size, 200)
        beside_adam(f"`APDA`, TV at {size}²", [image], lambda x: APDA(x, TV(0.1)), calls)
    resnet = resnet18()
    for title, make in {
        "`APDA`": lambda x: APDA(x, None, L1(1e-5)),
        "`AcceleratedAPDA`": lambda x: AcceleratedAPDA(x, None, L1(1e-5)),
    }.items():
        beside_adam(f"{title}, L1 on ResNet-18", resnet, make, 5)
    filters = [x for x in resnet if x.ndim == 4]
    print("\n| `stochastic=True` | a step | over Adam's |\n|---|---|---|")
    for title, params, parts in [
        ("ResNet-18", resnet, {}),
        ("L1 on ResNet-18", resnet, {"regularizer": L1(1e-5)}),
        ("Group lasso on ResNet-18's filters", filters, {"regularizer": L21(1e-5, (1, 2, 3))}),
        ("TV on 3 x 16 planes of 256²", [torch.rand(3, 16, 256, 256)], {"operator": TV(0.1)}),
    ]:
        beside_adam(title, params, lambda x, parts=parts: APDA(x, **parts, stochastic=True), 5)
    print("\n| `adam=True`, on ResNet-18 | a step | over that of Adam with decay |\n|---|---|---|")
    for title, params, parts in [
        ("`weight_decay`", resnet, {"weight_decay": 1e-4}),
        ("`L1`", resnet, {"regularizer": L1(1e-5)}),
        ("`SquaredL2`", resnet, {"regularizer": SquaredL2(1e-4)}),
        ("The group lasso on its filters", filters, {"regularizer": L21(1e-5, (1, 2, 3))}),
        ("A `Ball` for each filter", filters, {"constraint": Ball(1.0, (1, 2, 3))}),
    ]:
        ours = functools.partial(APDA, **parts, adam=True)
        beside_adam(title, params, ours, 5, rival=functools.partial(adam, weight_decay=1e-4))


if __name__ == "__main__":
    main()
