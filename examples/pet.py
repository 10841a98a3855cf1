"""Reconstruct a PET slice from attenuated photon counts, with TV inside the body."""

import deepinv
import torch

from common import compare, option_parser, phantom
from torch_apda import TV, AcceleratedAPDA, Box, Poisson, solve

SENSITIVITY, RANDOMS = 20.0, 1.0


def main(arguments=None):
    options = option_parser(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    size = 32 if options.quick else 128
    truth, line = phantom(size)[None, None], torch.linspace(-1, 1, size)
    body = (line[:, None] / 0.95) ** 2 + (line / 0.72) ** 2 < 1
    scanner = deepinv.physics.Tomography(angles=size // 2, img_width=size, normalize=False)
    attenuation = torch.exp(-2 / size * scanner.A(body.float()[None, None]))

    def scan(activity):
        return SENSITIVITY * attenuation * scanner.A(activity)

    counts = torch.poisson(scan(truth) + RANDOMS)
    misfit = Poisson(counts, background=RANDOMS)

    x = torch.nn.Parameter(0.2 * torch.ones_like(truth))
    optimizer = AcceleratedAPDA(
        [x], TV(2.0, mask=body), constraint=Box(0, torch.where(body, torch.inf, 0))
    )
    print(solve(optimizer, lambda: misfit(scan(x)), objective_tol=1e-3).message)

    corrected = (counts - RANDOMS) / (SENSITIVITY * attenuation)
    images = {"filtered back-projection": scanner.fbp(corrected), "TV in the body": x}
    return compare(options.out / "pet.png", truth, images, view=torch.squeeze)


if __name__ == "__main__":
    main()
