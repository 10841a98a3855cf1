"""Deconvolve a fluorescence stack. TV leaves steps in filaments; the Hessian's norm does not."""

import torch

from common import compare, option_parser
from torch_apda import TV, AcceleratedAPDA, Convolution, Hessian, NonNegative, Poisson, solve

PEAK, BACKGROUND, SPACING = 40, 1.0, (2, 1, 1)


def gaussian(squared_distance, width):
    return torch.exp(-squared_distance / (2 * width**2))


def main(arguments=None):
    options = option_parser(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    shape = (8, 24, 24) if options.quick else (20, 80, 80)
    lines = [(torch.arange(n) - n // 2) * step for n, step in zip(shape, SPACING, strict=True)]
    z, y, x = torch.meshgrid(*lines, indexing="ij")
    side = shape[-1]
    ring = gaussian((torch.hypot(x * 1.0, y * 1.0) - side / 3) ** 2 + z**2, 2.5)
    filament = gaussian((y - side / 8 * torch.sin(x * 9 / side)) ** 2 + (z - x / 8) ** 2, 2)
    truth = 0.6 * ring + 0.5 * filament
    psf = gaussian(x**2 + y**2 + (z / 2) ** 2, 1.5)
    microscope = Convolution(psf / psf.sum())
    counts = torch.poisson(PEAK * microscope(truth).relu() + BACKGROUND)
    misfit = Poisson(counts, background=BACKGROUND)

    def deconvolved(penalty):
        stack = torch.nn.Parameter(counts.clone())
        optimizer = AcceleratedAPDA([stack], penalty, constraint=NonNegative())
        print(solve(optimizer, lambda: misfit(microscope(stack)), objective_tol=1e-3).message)
        return stack / PEAK

    images = {
        "counts": counts / PEAK,
        "TV": deconvolved(TV(0.01, 3, spacing=SPACING)),
        "Hessian": deconvolved(Hessian(0.01, 3, spacing=SPACING)),
    }
    return compare(options.out / "fluorescence.png", truth, images, view=lambda v: v[len(v) // 2])


if __name__ == "__main__":
    main()
