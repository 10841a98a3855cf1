"""The cost of one step, beside Adam's and beside a plain copy.

Usage: python benchmarks/step_cost.py [--quick]

Rivals take turns, and each figure is the median of the turns, so that noise hits both alike.
"""

import argparse
import statistics
import time

import torch
import torchvision

from torch_apda import APDA, L1, TV, AcceleratedAPDA

# A 2-D TV step reads x, its gradient and the last of each; then reads those but the last gradient,
# and two duals; and writes x, two duals, and the new last point and gradient.
IMAGES_MOVED = 4 + 5 + 5


def stepper(params, make, autograd=False):
    """A function that times one step on a real problem; the gradient is made outside the clock."""
    targets = [torch.rand_like(param) for param in params]
    weights = [0.1 + torch.rand_like(param) for param in params]
    params = [torch.nn.Parameter(param.detach().clone()) for param in params]
    for param in params:
        param.grad = torch.empty_like(param)
    optimizer = make(params)

    def timed_step():
        for param, target, weight in zip(params, targets, weights, strict=True):
            if autograd:  # as in a training loop, whose temporaries push the state out of the cache
                param.grad = None
                (0.5 * (weight * (param - target).square()).sum()).backward()
            else:
                torch.sub(param.detach(), target, out=param.grad).mul_(weight)
        began = time.perf_counter()
        optimizer.step()
        return time.perf_counter() - began

    timed_step.optimizer = optimizer
    return timed_step


def copier(entries):
    source, target = torch.rand(entries), torch.zeros(entries)

    def timed_copy():
        began = time.perf_counter()
        target.copy_(source)
        return time.perf_counter() - began

    return timed_copy


def medians(*timers, calls, turns=7):
    for timer in timers:
        for _ in range(3):
            timer()
    rounds = [
        [sum(timer() for _ in range(calls)) / calls for timer in timers] for _ in range(turns)
    ]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def state_images(optimizer):
    ((param, state),) = optimizer.state.items()
    return sum(x.nbytes for x in state.values() if isinstance(x, torch.Tensor)) / param.nbytes


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="stop at 1024 x 1024")
    quick = parser.parse_args(arguments).quick
    torch.manual_seed(0)

    print(
        "| TV step | ms | ns a pixel | of Adam's | the same, after autograd | of a copy's | state |"
    )
    print("|---|---|---|---|---|---|---|")
    for size in (256, 1024) if quick else (256, 512, 1024, 2048, 4096):
        image = [torch.rand(size, size)]
        calls, makers = max(3, 20_000 // size), [lambda x: APDA(x, TV(0.1)), torch.optim.Adam]
        looped, looped_adam = medians(*(stepper(image, make, True) for make in makers), calls=calls)
        step, rival = (stepper(image, make) for make in makers)
        ours, adam, copy = medians(
            step, rival, copier(size * size * IMAGES_MOVED // 2), calls=calls
        )
        print(
            f"| {size}² | {ours * 1e3:.2f} | {ours * 1e9 / size**2:.2f} | {ours / adam:.2f} "
            f"| {looped / looped_adam:.2f} | {ours / copy:.2f} "
            f"| {state_images(step.optimizer):.0f} images |"
        )

    # A weight this small needs one sweep: 4 images to measure, 10 to sweep, and 8 to move on.
    sweeping = stepper(image, lambda params: AcceleratedAPDA(params, TV(1e-9)))
    ours, copy = medians(sweeping, copier(size * size * 22 // 2), calls=2)
    print(f"\nOne accelerated sweep, {size}²: {ours * 1e3:.1f} ms, {ours / copy:.2f} of a copy's.")

    print("\n| step | ours | Adam's | ratio |\n|---|---|---|---|")
    tiny, resnet = [torch.rand(4, 4)], list(torchvision.models.resnet18().parameters())
    for title, params, make, calls in [
        ("APDA, TV on 4 x 4", tiny, lambda params: APDA(params, TV(0.1)), 500),
        (
            "AcceleratedAPDA, TV on 4 x 4",
            tiny,
            lambda params: AcceleratedAPDA(params, TV(0.1)),
            500,
        ),
        ("APDA, L1 on ResNet-18", resnet, lambda params: APDA(params, None, L1(1e-5)), 5),
        (
            "AcceleratedAPDA, L1 on ResNet-18",
            resnet,
            lambda params: AcceleratedAPDA(params, None, L1(1e-5)),
            5,
        ),
    ]:
        ours, adam = medians(stepper(params, make), stepper(params, torch.optim.Adam), calls=calls)
        unit, scale = ("µs", 1e6) if params is tiny else ("ms", 1e3)
        print(
            f"| {title} | {ours * scale:.1f} {unit} | {adam * scale:.1f} {unit} "
            f"| {ours / adam:.2f} |"
        )


if __name__ == "__main__":
    main()
