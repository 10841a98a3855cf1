"""Denoise a volume with thick slices: TV in three dimensions, against TV slice by slice."""

import torch

from common import compare, option_parser
from torch_apda import TV, AcceleratedAPDA, solve


def denoised(noisy, penalty):
    x = torch.nn.Parameter(noisy.clone())
    solve(AcceleratedAPDA([x], penalty), lambda: 0.5 * (x - noisy).square().sum(), tol=1e-3)
    return x


def main(arguments=None):
    options = option_parser(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    size = 32 if options.quick else 128
    lines = [torch.linspace(-1, 1, count) for count in (size // 2, size, size)]
    z, y, x = torch.meshgrid(*lines, indexing="ij")
    ring = (torch.hypot(x, z) - 0.45) ** 2 + y**2 < 0.05
    truth = (
        0.3 * (x**2 + y**2 + z**2 < 0.8) + 0.5 * ring + 0.4 * (x**2 + z**2 < 0.01) * (y.abs() < 0.7)
    )
    noisy = truth + 0.3 * torch.randn_like(truth)

    images = {
        "noisy": noisy,
        "2-D TV": denoised(noisy, TV(0.4)),
        "3-D TV": denoised(noisy, TV(0.3, ndim=3, spacing=(2, 1, 1))),
    }
    return compare(options.out / "volume.png", truth, images, view=lambda v: v[len(v) // 2])


if __name__ == "__main__":
    main()
