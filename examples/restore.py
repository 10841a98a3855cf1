"""Denoise, deblur or inpaint a picture with total variation.

Usage: python examples/restore.py {denoise,deblur,inpaint} [IMAGE] [--output FILE]

With no IMAGE it damages a photograph that scikit-image ships, restores it and prints the PSNR.
"""

import argparse
import dataclasses
import math
import sys
import time
from pathlib import Path

import numpy as np
import skimage.data
import torch
from skimage.restoration import estimate_sigma

import image_files
from common import gaussian_blur, psnr, save_row
from image_files import ImageError, Picture
from torch_apda import TV, AcceleratedAPDA, Box, solve


def parse(arguments):
    def positive(text):
        if not 0 < float(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be a positive number, got {text}")
        return float(text)

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=["denoise", "deblur", "inpaint"])
    limit = f"{image_files.MOST_PIXELS:,}"
    parser.add_argument(
        "image", nargs="?", type=Path, help=f"PNG, JPEG or TIFF, up to {limit} pixels"
    )
    parser.add_argument("-o", "--output", type=Path, help="default: results/NAME_restored.EXT")
    parser.add_argument("--mask", type=Path, help="for inpaint: white where pixels are missing")
    parser.add_argument(
        "--blur", type=positive, default=1.5, help="the Gaussian's width, in pixels"
    )
    parser.add_argument("--weight", type=positive, help="of TV, with white as 1; more is smoother")
    parser.add_argument(
        "--simulate", action="store_true", help="damage IMAGE first, and score the result"
    )
    options = parser.parse_args(arguments)
    if options.mask and options.task != "inpaint":
        parser.error("--mask goes with inpaint")
    if options.blur > 50:
        parser.error("--blur must be at most 50")
    source = options.image or Path("astronaut.png")
    suffix = source.suffix if source.suffix.lower() in image_files.FORMATS else ".tif"
    options.output = options.output or Path("results", f"{source.stem}_restored{suffix}")
    options.comparison = options.output.with_name(f"{options.output.stem}_before_after.png")
    options.simulate |= options.image is None
    return options


def check_outputs(options, picture):
    for output in (options.output, options.comparison):
        for source in (options.image, options.mask):
            if source and output.exists() and source.exists() and output.samefile(source):
                raise ImageError(f"{output}: this is an input; choose another --output")
    image_files.check_writable(picture, options.output)


def known_pixels(options, shape):
    if options.mask:
        mask = image_files.read(options.mask)
        if mask.pixels.shape[:2] != shape:
            raise ImageError(
                f"{options.mask}: its size {mask.pixels.shape[:2]} is not the image's {shape}"
            )
        marks = mask.colours.max(2) * (mask.pixels[..., -1] > 0 if mask.mode.endswith("A") else 1)
        known = torch.tensor(marks <= marks.max() / 2)
        if known.all() or not known.any():
            raise ImageError(f"{options.mask}: it must be white on some pixels and black on others")
        return known
    if not options.simulate:
        raise ImageError("inpaint needs --mask FILE, or --simulate to drop 60% of the pixels")
    return torch.rand(shape) < 0.4


def default_weight(task, observed):
    spread = float(observed.max() - observed.min())
    if task == "inpaint":
        return 0.005 * spread
    noise = np.nan_to_num(np.mean([estimate_sigma(channel.numpy()) for channel in observed]))
    noise = float(noise) * math.sqrt(len(observed))
    return 0.7 * noise if task == "denoise" else 0.08 * noise + 2e-4 * spread


def restore(options, image):
    """Return what is observed, and its restoration. Both have channels first, in [0, 1]."""
    margin, forward, noise = 0, lambda x: x, 0.1
    if options.task == "inpaint":
        known = known_pixels(options, tuple(image.shape[1:]))
        forward, noise = known.float().mul, 0.0
    elif options.task == "deblur":  # the scene goes on beyond the frame, so solve for a margin too
        blur, noise = gaussian_blur(options.blur), 0.01
        margin = len(blur.kernel) // 2

        def forward(x):
            return blur(x)[:, margin:-margin, margin:-margin]

    def padded(x):
        return torch.nn.functional.pad(x, [margin] * 4, mode="replicate")

    observed = image
    if options.simulate or options.task == "inpaint":
        observed = forward(padded(image)) + noise * torch.randn_like(image)
    start = (
        torch.where(known, image, image[:, known].mean()) if options.task == "inpaint" else observed
    )
    weight = options.weight or default_weight(options.task, observed)

    x = torch.nn.Parameter(padded(start))
    optimizer = AcceleratedAPDA([x], TV(weight, channel_dim=0), constraint=Box(0, 1))
    print("The first run compiles the kernels, which takes some seconds.")
    began = time.perf_counter()
    result = solve(
        optimizer, lambda: 0.5 * (forward(x) - observed).square().sum(), tol=5e-3, progress=True
    )
    print(f"{result.message} Weight {weight:.2g}, time {time.perf_counter() - began:.1f} s.")
    restored = x.detach()[:, margin : x.shape[1] - margin, margin : x.shape[2] - margin]
    return observed, torch.where(known, image, restored) if options.task == "inpaint" else restored


def preview(image):
    """At most about 1000 pixels across, and in RGB or grey."""
    stride = math.ceil(max(image.shape) / 1000)
    image = image[:, ::stride, ::stride]
    return (1 - image[:3]) * (1 - image[3]) if len(image) == 4 else image


def run(options):
    torch.manual_seed(0)
    picture = (
        image_files.read(options.image)
        if options.image
        else Picture(skimage.data.astronaut(), "RGB")
    )
    check_outputs(options, picture)
    image = torch.tensor(picture.colours / np.float32(picture.peak)).movedim(-1, 0).contiguous()
    observed, restored = restore(options, image)

    pixels = picture.pixels.copy()  # alpha passes through
    pixels[..., : len(image)] = (restored.movedim(0, -1) * picture.peak).round().numpy()
    image_files.write(dataclasses.replace(picture, pixels=pixels), options.output)
    print(f"Wrote {options.output}")
    titles = ["before", "after"]
    if options.simulate:
        titles = [
            f"before: {psnr(observed, image):.1f} dB",
            f"after: {psnr(restored, image):.1f} dB",
        ]
        print("PSNR", ", ".join(titles))
    with image_files.failures_named(options.comparison):
        save_row(
            options.comparison, dict(zip(titles, map(preview, (observed, restored)), strict=True))
        )


def main(arguments=None):
    try:
        run(parse(arguments))
    except ImageError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
