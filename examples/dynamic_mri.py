"""Recover a beating heart from a few lines of each frame, with TV in time, which wraps round."""

import torch

from common import compare, option_parser, phantom
from torch_apda import FFT, TV, AcceleratedAPDA, Mask, solve


def main(arguments=None):
    options = option_parser(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    frames, size = (8, 32) if options.quick else (16, 96)
    line, phase = torch.linspace(-1, 1, size), torch.arange(frames)[:, None, None] / frames
    heart = torch.hypot(line[:, None] + 0.3, line) < 0.2 + 0.06 * torch.sin(2 * torch.pi * phase)
    truth = torch.where(heart, 0.9, phantom(size)) * torch.exp(1j * line)
    is_central = torch.fft.fftfreq(size).abs()[:, None] < 0.03
    scan = Mask(is_central | (torch.rand(frames, size, 1) < 0.15)) @ FFT()
    samples = scan(truth + 0.01 * torch.randn_like(truth))
    zero_filled = FFT().adjoint(samples)

    x = torch.nn.Parameter(zero_filled.clone())
    optimizer = AcceleratedAPDA([x], penalties=[TV(0.02, dim=0, boundary="periodic"), TV(0.004)])
    print(
        solve(
            optimizer, lambda: (scan(x) - samples).abs().square().sum(), objective_tol=1e-3
        ).message
    )
    images = {"zero-filled": zero_filled, "TV in time and space": x}
    return compare(options.out / "dynamic_mri.png", truth, images, view=lambda x: x[1].abs())


if __name__ == "__main__":
    main()
