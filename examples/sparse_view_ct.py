"""Tomography from 20 views, with DeepInverse's operator in the loss."""

import deepinv
import torch

from common import compare, option_parser, phantom
from torch_apda import TV, AcceleratedAPDA, NonNegative, solve


def main(arguments=None):
    options = option_parser(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    size = 32 if options.quick else 128
    truth = phantom(size)[None, None]
    scanner = deepinv.physics.Tomography(angles=20, img_width=size, normalize=False)
    sinogram = scanner.A(truth)
    sinogram += 0.2 * torch.randn_like(sinogram)

    x = torch.nn.Parameter(torch.zeros_like(truth))
    optimizer = AcceleratedAPDA([x], TV(0.3), constraint=NonNegative())

    def loss():
        return 0.5 * (scanner.A(x) - sinogram).square().sum()

    for _ in range(8):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    images = {"filtered back-projection": scanner.fbp(sinogram), "8 gradients": x.detach().clone()}
    print(solve(optimizer, loss, objective_tol=1e-3).message)
    images["TV"] = x
    return compare(options.out / "ct.png", truth, images, view=torch.squeeze)


if __name__ == "__main__":
    main()
