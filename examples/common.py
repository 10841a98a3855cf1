"""What the examples share: options, test images, metrics and pictures."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import torch
from PIL import Image
from skimage.metrics import structural_similarity
from torchvision.transforms.functional import pil_to_tensor

from torch_apda import Convolution


def option_parser(docstring):
    parser = argparse.ArgumentParser(description=docstring.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a small, short run")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for pictures")
    return parser


def photograph(source, size):
    """A grey picture in [0, 1], from a file or by its name in scikit-image."""
    if isinstance(source, Path):
        image = Image.open(source)
    else:
        image = Image.fromarray(getattr(skimage.data, source)())
    image = image.resize((size, size), Image.BICUBIC).convert("L")
    return pil_to_tensor(image).squeeze(0) / 255


def phantom(size):
    image = Image.fromarray(skimage.data.shepp_logan_phantom().astype(np.float32))
    return pil_to_tensor(image.resize((size, size), Image.BILINEAR))[0]


def gaussian_blur(width):
    radius = int(3 * width + 1)
    line = torch.exp(-(torch.arange(-radius, radius + 1.0).double() ** 2) / (2 * width**2))
    return Convolution(torch.outer(line, line) / line.sum() ** 2)


def psnr(image, truth, peak=1.0):
    return 10 * torch.log10(peak**2 / (image.detach() - truth).abs().square().mean()).item()


def ssim(image, truth, data_range=1.0):
    arrays = (x.detach().double().numpy() for x in (image, truth))
    return structural_similarity(*arrays, data_range=data_range)


def draw(axis, image, title):
    shown = image.detach().clamp(0, 1)
    axis.imshow(
        (shown.movedim(0, -1) if shown.ndim == 3 else shown).numpy(), cmap="gray", vmin=0, vmax=1
    )
    axis.set_title(title, fontsize="medium")
    axis.axis("off")


def save(figure, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    plt.close(figure)
    print(f"Wrote {path}")


def save_row(path, images):
    """Draw `{title: image}` side by side."""
    figure, axes = plt.subplots(
        1, len(images), figsize=(3 * len(images), 3.3), layout="constrained"
    )
    for axis, (title, image) in zip(axes, images.items(), strict=True):
        draw(axis, image, title)
    save(figure, path)


def compare(path, truth, images, view=lambda image: image):
    """Print, draw and return the PSNR of each of `{name: image}`."""
    scores = {name: psnr(image, truth) for name, image in images.items()}
    titled = {f"{name}: {scores[name]:.1f} dB": view(image) for name, image in images.items()}
    print(*titled, sep="\n")
    save_row(path, {"truth": view(truth)} | titled)
    return scores
