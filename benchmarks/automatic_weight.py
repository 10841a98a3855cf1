"""The share of the best weight's gain in dB that `denoise` gets with its automatic weight.

Usage: python benchmarks/automatic_weight.py
"""

import statistics
import sys
from pathlib import Path

import numpy as np
import scipy.ndimage
import torch

from torch_apda import denoise

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from common import photograph, psnr

KINDS = {
    "photographs": ["camera", "astronaut", "coins", "clock", "rocket"],
    "textures": ["grass", "gravel"],
}


def fraction(name, level, blur):
    truth = photograph(name, 256)
    noise = scipy.ndimage.gaussian_filter(np.random.RandomState(2).randn(256, 256), blur)
    noisy = truth + level * torch.tensor(noise / noise.std()).float()
    weights = ["auto", *(level * np.geomspace(0.1, 6, 14))]
    gains = [psnr(denoise(noisy, w, tol=1e-2), truth) - psnr(noisy, truth) for w in weights]
    return gains[0] / max(gains)


def main():
    print("| pictures | noise | median | worst |\n|---|---|---|---|")
    for kind, names in KINDS.items():
        for title, blur in {"white": 0, "correlated": 0.8}.items():
            fractions = [fraction(name, level, blur) for name in names for level in (0.05, 0.1)]
            print(
                f"| {kind} | {title} | {statistics.median(fractions):.0%} | {min(fractions):.0%} |"
            )


if __name__ == "__main__":
    main()
