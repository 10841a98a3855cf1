"""Denoise a volume that is split across processes; each holds only its own slab.

Usage: torchrun --nproc-per-node=2 examples/sharded_volume.py [--size 64]
"""

import argparse

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor

from torch_apda import APDA, TV, solve


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=64)
    size = parser.parse_args().size

    dist.init_process_group("gloo")
    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    torch.manual_seed(dist.get_rank())
    line = torch.linspace(-1, 1, size).square()
    depth = distribute_tensor(line[:, None, None], mesh, [Shard(0)])
    plane = distribute_tensor((line[:, None] + line)[None], mesh)
    truth = (depth + plane < 0.6).float()
    noisy = truth.clone()
    noisy.to_local().add_(0.3 * torch.randn_like(noisy.to_local()))

    x = torch.nn.Parameter(noisy.clone())
    optimizer = APDA([x], TV(0.2, ndim=3))
    result = solve(optimizer, lambda: (0.5 * (x - noisy).square().sum()).full_tensor(), tol=1e-3)

    before, after = (
        -10 * (volume - truth).square().mean().full_tensor().log10()
        for volume in (noisy, x.detach())
    )
    if dist.get_rank() == 0:
        print(f"PSNR {before:.1f} dB before, {after:.1f} dB after. {result.message}")
        print(f"This rank holds {tuple(x.to_local().shape)} of {tuple(x.shape)}.")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
