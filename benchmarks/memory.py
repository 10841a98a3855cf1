"""The peak memory of deblurring a volume with TV, in copies of it, beyond one gradient's.

Usage: MALLOC_MMAP_THRESHOLD_=65536 python benchmarks/memory.py [--side 128] [--device cuda]

That variable makes Linux take freed tensors back at once, so that they do not count.
"""

import argparse
from functools import partial

import torch
from devices import checked_device, peak_megabytes

import torch_apda as ta

STEPS = 25
OPTIMIZERS = {
    "`AcceleratedAPDA`": ta.AcceleratedAPDA,
    "`AcceleratedAPDA` with `history_size=0`": partial(ta.AcceleratedAPDA, history_size=0),
    "`APDA`": ta.APDA,
    "`APDA` with a number for `beta`": partial(ta.APDA, beta=1.0),
    "`FISTA`": partial(ta.FISTA, tau=1.0),
}


def copies(make, side, device):
    torch.manual_seed(0)
    truth = torch.rand(8, 8, 8).kron(torch.ones([side // 8] * 3)).to(device)
    blur = ta.Convolution(torch.ones(5, 5, 5) / 125)
    data = blur(truth) + 0.01 * torch.randn_like(truth)
    x = torch.nn.Parameter(data.clone())

    def loss():
        return 0.5 * (blur(x) - data).square().sum()

    def run():
        ta.solve(make([x], ta.TV(1e-3, 3)), loss, tol=0, max_steps=STEPS)

    loss().backward()  # the blur keeps its spectrum
    by_gradient = peak_megabytes(device, lambda: loss().backward())
    return (peak_megabytes(device, run) - by_gradient) * 2**20 / x.nbytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("--device", type=checked_device, default="cpu")
    options = parser.parse_args()
    print("| optimizer | copies |\n|---|---|")
    for name, make in OPTIMIZERS.items():
        copies(make, 32, options.device)  # loads the code
        print(f"| {name} | {copies(make, options.side, options.device):.0f} |")


if __name__ == "__main__":
    main()
