"""Print a checksum of the iterates of seeded runs, for every stepper, metric and way of calling.

Usage: python benchmarks/iterates.py > before.txt

A change that is meant to keep the iterates must print the same lines on the same machine.
"""

import itertools
import warnings
import zlib

import torch
from stepper_problems import convex_problems, other_problems, set_up

import torch_apda as ta

STEPS = 70
OPTIMIZERS = {
    "AcceleratedAPDA": {},
    "AcceleratedAPDA plain": {"fused": False},
    "APDA": {},
    "APDA paper": {"rule": "paper", "beta": 1.0},
    "FISTA": {"tau": 1e-4},
    "CondatVu": {"tau": 1e-4, "sigma": 1.0},
}
WAYS = "loop", "closure", "eval", "edits", "resumed", "solve", "noise"


def checksum(tensors, start=0):
    return zlib.crc32(b"".join(x.detach().numpy().tobytes() for x in tensors), start)


def run(name, way, starts, loss, parts):
    kind, total = getattr(ta, name.split()[0]), 0
    params, optimizer = set_up(kind, starts, parts, **OPTIMIZERS[name])

    def closure():
        optimizer.zero_grad()
        (value := loss(*params) * (1 + 0.1 * torch.rand(()) * (way == "noise"))).backward()
        return value

    if way == "solve":
        result = ta.solve(optimizer, closure, max_steps=2 * STEPS)
        return result.reason, result.steps, checksum(params)
    for step in range(STEPS):
        if way in ("closure", "resumed"):
            optimizer.step(closure)
        else:
            closure()
            optimizer.step()
        if way == "eval":
            optimizer.eval()
        total = checksum(params, total)
        if way == "eval" and step % 3:
            optimizer.train()
        if way == "edits" and step % 13 == 4:
            params[0].detach().mul_(1.5) if step % 2 else optimizer.restart()
        if way == "resumed" and step % 4 == 0:
            optimizer.load_state_dict(optimizer.state_dict())
    return total


def main():
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    problems = enumerate(convex_problems(ta) + other_problems(ta))
    for (index, problem), name in itertools.product(problems, OPTIMIZERS):
        for way in WAYS if name in ("AcceleratedAPDA", "APDA") else ["closure"]:
            try:
                print(index, name, way, run(name, way, *problem))
            except (FloatingPointError, TypeError, ValueError) as error:
                print(index, name, way, type(error).__name__)
    image = convex_problems(ta)[1][0][0].kron(torch.ones(2, 2))
    for penalty in (ta.TV(0.05), ta.TV(20.0), ta.TGV(0.1)):
        print(penalty, checksum([ta.denoise(image, penalty, tol=1e-6)]))


if __name__ == "__main__":
    main()
