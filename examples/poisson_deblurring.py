"""Deblur photon counts. The likelihood has a logarithm, so every iterate must be non-negative."""

import torch

from common import compare, gaussian_blur, option_parser, photograph
from torch_apda import TV, AcceleratedAPDA, NonNegative, Poisson, solve

PEAK, BACKGROUND = 50, 0.5


def main(arguments=None):
    options = option_parser(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    truth, blur = photograph("camera", 48 if options.quick else 256), gaussian_blur(1.5)
    counts = torch.poisson(PEAK * blur(truth) + BACKGROUND)

    x = torch.nn.Parameter(counts.clone())
    misfit = Poisson(counts, BACKGROUND)
    optimizer = AcceleratedAPDA([x], TV(0.04), constraint=NonNegative())
    print(solve(optimizer, lambda: misfit(blur(x)), objective_tol=1e-3).message)
    return compare(options.out / "poisson.png", truth, {"counts": counts / PEAK, "TV": x / PEAK})


if __name__ == "__main__":
    main()
