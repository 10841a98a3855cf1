"""Learn the TV weight from a few noisy and clean pairs, by gradients through the solver."""

import torch

from common import compare, option_parser, photograph
from torch_apda import TV, differentiable_solve


def denoised(noisy, weight):
    return differentiable_solve(
        lambda x: 0.5 * (x - noisy).square().sum(), noisy, TV(weight), tol=1e-3
    )


def main(arguments=None):
    options = option_parser(__doc__).parse_args(arguments)
    torch.manual_seed(0)
    names, size = ["coins", "astronaut", "coffee", "camera"], 24 if options.quick else 128
    clean = torch.stack([photograph(name, size) for name in names])
    noisy = clean + 0.1 * torch.randn_like(clean)

    first = 0.01
    log_weight = torch.tensor(first).log().requires_grad_()
    outer = torch.optim.Rprop([log_weight], lr=0.5)
    for _ in range(4 if options.quick else 12):
        outer.zero_grad()
        error = (denoised(noisy[:3], log_weight.exp()) - clean[:3]).square().mean()
        error.backward()
        print(f"weight {log_weight.exp():.4f}: training error {error:.5f}")
        outer.step()

    learned = log_weight.exp().item()
    images = {"held out": noisy[3]} | {
        f"weight {w:.2g}": denoised(noisy[3], w) for w in (first, learned)
    }
    return compare(options.out / "learn_weight.png", clean[3], images)


if __name__ == "__main__":
    main()
