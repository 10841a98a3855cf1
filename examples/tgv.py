"""TV turns ramps into staircases. TGV keeps the ramps, and the edges too."""

import torch

from common import compare, option_parser
from torch_apda import APDA, TGV, TV, solve


def main(arguments=None):
    options = option_parser(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    line = torch.linspace(-1, 1, 32 if options.quick else 128)
    y, x = torch.meshgrid(line, line, indexing="ij")
    truth = torch.where(x.abs() + y.abs() < 0.75, 0.5 - 0.6 * x, 0.5 + 0.4 * x + 0.1 * y)
    noisy = truth + 0.1 * torch.randn_like(truth)

    def denoised(penalty):
        image = torch.nn.Parameter(noisy.clone())
        solve(APDA([image], penalty), lambda: 0.5 * (image - noisy).square().sum(), tol=1e-3)
        return image

    images = {"noisy": noisy, "TV": denoised(TV(0.14)), "TGV": denoised(TGV(0.12))}
    return compare(options.out / "tgv.png", truth, images)


if __name__ == "__main__":
    main()
