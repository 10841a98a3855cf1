"""Recover a complex image from a fifth of its Fourier samples, with TV plus wavelets."""

import torch

from common import compare, option_parser, phantom
from torch_apda import APDA, FFT, L1, TV, Mask, Penalty, Wavelet, solve


def main(arguments=None):
    options = option_parser(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    size = 32 if options.quick else 192
    ramp = torch.linspace(-1, 1, size)
    truth = phantom(size) * torch.exp(1j * (ramp[:, None] + ramp**2))
    frequencies = torch.fft.fftfreq(size).abs()
    density = 1 / (1 + (torch.hypot(frequencies[:, None], frequencies) / 0.12) ** 2)
    sampled = torch.rand(size, size) < 1.45 * density
    scan = Mask(sampled) @ FFT()
    samples = scan(truth + 0.02 * torch.randn_like(truth))
    zero_filled = FFT().adjoint(samples)

    x = torch.nn.Parameter(zero_filled.clone())
    optimizer = APDA([x], penalties=[TV(0.006), Penalty(Wavelet("db2"), L1(0.002))])
    result = solve(
        optimizer, lambda: 0.5 * (scan(x) - samples).abs().square().sum(), objective_tol=1e-3
    )
    print(f"{sampled.float().mean():.0%} of the samples. {result.message}")
    images = {"zero-filled": zero_filled, "TV + wavelets": x}
    return compare(options.out / "mri.png", truth, images, view=torch.abs)


if __name__ == "__main__":
    main()
