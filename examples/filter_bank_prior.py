"""Deblur with a smooth filter-bank prior, which goes in the loss as a learned one would."""

import torch
import torch.nn.functional as F

from common import compare, gaussian_blur, option_parser, photograph
from torch_apda import AcceleratedAPDA, Box, solve

SIDE, WEIGHT, CORNER = 5, 1.5e-4, 2e-3


def cosine_filters():
    """The two-dimensional cosine basis, without its constant."""
    indices = torch.arange(SIDE)
    lines = F.normalize(torch.cos(torch.pi / SIDE * indices[:, None] * (indices + 0.5)))
    return torch.kron(lines, lines)[1:].view(-1, 1, SIDE, SIDE)


def main(arguments=None):
    options = option_parser(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    truth = photograph("astronaut", 48 if options.quick else 256)
    blur, filters = gaussian_blur(1.5), cosine_filters()
    seen = blur(truth) + 0.01 * torch.randn_like(truth)
    x = torch.nn.Parameter(seen.clone())

    def loss():
        ridges = (F.conv2d(x[None], filters).square() + CORNER**2).sqrt().sum()
        return 0.5 * (blur(x) - seen).square().sum() + WEIGHT * ridges

    print(solve(AcceleratedAPDA([x], constraint=Box(0, 1)), loss, tol=1e-2).message)
    return compare(options.out / "filter_bank.png", truth, {"blurred": seen, "filter bank": x})


if __name__ == "__main__":
    main()
