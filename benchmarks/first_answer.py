"""The time to a first answer in a new process, beside Adam's on smoothed TV.

Usage: python benchmarks/first_answer.py

Each takes about the steps that it needs for 256 x 256 inpainting. The clock starts after
`import torch`, and so counts the modules that a first optimizer makes PyTorch load.
"""

import statistics
import subprocess
import sys

PROGRAM = """
import time, torch
mask = torch.rand(256, 256) < 0.4
observed = mask * torch.eye(4).kron(torch.ones(64, 64))
x = torch.nn.Parameter(observed.clone())
began = time.perf_counter()
{set_up}
for _ in range({steps}):
    optimizer.zero_grad()
    (0.5 * (mask * x - observed).square().sum(){penalty}).backward()
    optimizer.step()
print(time.perf_counter() - began)
"""
SQUARES = "sum(x.diff(dim=a, append=x.narrow(a, -1, 1)).square() for a in (0, 1))"
OURS = "import torch_apda as ta; optimizer = ta.AcceleratedAPDA([x], ta.TV(0.01))"
PROGRAMS = [
    PROGRAM.format(set_up=OURS, steps=60, penalty=""),
    PROGRAM.format(
        set_up="optimizer = torch.optim.Adam([x], 0.1)",
        steps=260,
        penalty=f" + 0.01 * ({SQUARES} + 1e-12).sqrt().sum()",
    ),
]


def main():
    turns = [
        [float(subprocess.check_output([sys.executable, "-c", program])) for program in PROGRAMS]
        for _ in range(5)
    ]
    ours, adam = (statistics.median(column) for column in zip(*turns, strict=True))
    print(f"First answer: {ours:.2f} s; Adam {adam:.2f} s; ratio {ours / adam:.2f}")


if __name__ == "__main__":
    main()
