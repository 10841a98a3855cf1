"""Denoise, deblur or inpaint a picture with total variation.

Usage: python examples/restore.py {denoise,deblur,inpaint} [IMAGE] [--output FILE]

With no IMAGE it damages a photograph that scikit-image ships, restores it and prints the PSNR.
"""

import argparse
import math
import sys
from pathlib import Path

import numpy as np
import skimage.data
import torch
from scipy.ndimage import distance_transform_edt

import image_files
from before_after import save_comparison
from common import gaussian_blur, psnr
from picture import MOST_PIXELS, ImageError, Picture
from torch_apda import TV, AcceleratedAPDA, denoise, denoising_weight, solve
from torch_apda._denoise.automatic import no_data_markers


def parse(arguments):
    def positive(text):
        if not 0 < float(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be a positive number, got {text}")
        return float(text)

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=["denoise", "deblur", "inpaint"])
    limit = f"up to {MOST_PIXELS:,} pixels, which in colour need 11 GB of memory (5 to denoise)"
    parser.add_argument("image", nargs="?", type=Path, help=f"PNG, JPEG, TIFF or .npy, {limit}")
    parser.add_argument("-o", "--output", type=Path, help="default: results/NAME_restored.EXT")
    parser.add_argument("--mask", type=Path, help="for inpaint: missing pixels are white or erased")
    parser.add_argument("--blur", type=positive, default=1.5, help="the Gaussian's width")
    units = "with the sample type's largest value as 1, so 16-bit data may need only 1e-4"
    parser.add_argument("--weight", type=positive, help=f"of TV, {units}; more is smoother")
    parser.add_argument("--simulate", action="store_true", help="damage IMAGE first, and score")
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


def missing_pixels(options, picture):
    """The pixels to fill in."""
    is_unknown = ~np.isfinite(picture.colours)
    if options.task != "inpaint":
        if picture.no_data is None and is_unknown.all():
            raise ImageError(f"{options.image}: it holds only NaN or infinity; choose another file")
        return np.zeros(is_unknown.shape[:-1], bool)
    if options.mask or options.simulate:  # these say what to fill, so declared holes stay
        is_unknown &= ~picture.declared_empty()
    missing = is_unknown.any(-1)
    if options.mask:
        marked = image_files.read_mask(options.mask)
        if marked.shape not in (missing.shape, missing.shape[-2:]):
            raise ImageError(
                f"{options.mask}: size {marked.shape} is not the image's {missing.shape}"
            )
        missing |= marked
    elif options.simulate:
        has_data = ~picture.declared_empty().any(-1)
        missing |= has_data & (torch.rand(missing.shape).numpy() < 0.6)
    elif picture.mode.endswith("A"):
        missing |= picture.pixels[..., -1] < picture.peak / 2
    if not missing.any() or missing.all((-2, -1)).any():
        raise ImageError("inpaint needs --mask FILE or erased pixels, marking some but not all")
    print(f"Filling {missing.mean():.1%} of the pixels.")
    return missing


def noise_after_blur(image):
    """The noise's standard deviation. A blur leaves nothing else in the finest detail."""
    detail = image.diff(dim=-1).diff(dim=-2) / 2
    return math.sqrt(math.pi / 2) * float(detail.abs().nanmean().nan_to_num())


def filled(image, known):
    """Mirror the known samples into the holes' rims. A smooth filling would hide the noise."""
    if known.all():
        return image
    result = torch.where(known, image, image[known].median())
    for plane, is_known in zip(result.numpy(), known.numpy(), strict=True):
        if not is_known.any():
            continue
        distances, nearest = distance_transform_edt(~is_known, return_indices=True)
        is_rim = ~is_known & (distances <= 3)  # the estimate passes over a flat interior
        nearest = nearest[:, is_rim]
        last = np.array(plane.shape)[:, None] - 1
        mirrored = (2 * nearest - np.nonzero(is_rim)).clip(0, last)
        sources = np.where(is_known[tuple(mirrored)], mirrored, nearest)
        plane[is_rim] = plane[tuple(sources)]
    return result


def denoised(options, observed, known):
    observed = filled(observed, known)
    weight = options.weight or denoising_weight(observed, channel_dim=0)
    print(f"Weight {weight:.2g}.")
    penalty = TV(weight, channel_dim=0, mask=None if known.all() else known)
    return denoise(observed, penalty, tol=1e-3)


def restore(options, image, known):
    """Return what is observed, and its restoration from the known samples alone.

    All have channels first, and white at 1.
    """
    noise = torch.randn_like(image) if options.simulate else 0
    if options.task == "denoise":
        observed = image + 0.1 * noise
        return observed, denoised(options, observed, known)
    spread = float(image[known].max() - image[known].min())
    if options.task == "inpaint":
        margin, forward, observed = 0, known.to(image).mul, torch.where(known, image, 0)
        start, weight = torch.where(known, image, image[known].mean()), 0.005 * spread
    else:  # the scene goes on beyond the frame, so solve for a margin too
        blur = gaussian_blur(options.blur)
        margin = len(blur.kernel) // 2

        def forward(x):
            return known * blur(x)[:, margin:-margin, margin:-margin]

        def padded(x):
            return torch.nn.functional.pad(filled(x, known), [margin] * 4, mode="replicate")

        observed = forward(padded(image)) + 0.01 * noise if options.simulate else image
        observed = torch.where(known, observed, 0)
        start = padded(observed)
        weight = 0.08 * noise_after_blur(torch.where(known, observed, math.nan)) + 2e-4 * spread
    x, penalty = torch.nn.Parameter(start), TV(options.weight or weight, channel_dim=0)
    optimizer = AcceleratedAPDA([x], penalty)
    result = solve(
        optimizer,
        lambda: (forward(x) - observed).square().sum() / 2,
        objective_tol=1e-3,
        progress=True,
    )
    print(f"{result.message} Weight {penalty.weight:.2g}.")
    restored = x.detach()[:, margin : x.shape[1] - margin, margin : x.shape[2] - margin]
    return observed, torch.where(known, image, restored) if options.task == "inpaint" else restored


def restore_layer(options, picture, index, missing, is_empty):
    """Restore one layer in place. Return it as it was, as observed and as restored."""
    precision = np.result_type(picture.pixels.dtype, np.float32)
    samples = np.moveaxis(picture.pixels[index], -1, 0) / precision.type(picture.peak)
    image = torch.tensor(samples).contiguous()
    is_empty = torch.tensor(is_empty).movedim(-1, 0).contiguous()
    is_automatic = options.task == "denoise" and not (options.weight or options.simulate)
    if is_automatic and not is_empty.all():  # spare undeclared markers, as `denoise(data)` does
        is_marked = no_data_markers(image[~is_empty])
        if is_marked is not None:
            is_empty = is_empty.masked_scatter(~is_empty, is_marked)
    known = ~is_empty & ~torch.tensor(missing)
    observed = restored = image
    if known.any():
        observed, restored = restore(options, image, known)
        restored = restored.masked_fill(is_empty, 0)
        picture.assign(index, restored.movedim(0, -1).numpy(), ~is_empty.movedim(0, -1).numpy())
    return [x.masked_fill(is_empty, math.nan) for x in (image, observed, restored)]


def run(options):
    torch.manual_seed(0)
    sample = options.image is None
    picture = (
        Picture(skimage.data.astronaut(), "RGB") if sample else image_files.read(options.image)
    )
    image_files.check_not_inputs(
        [options.output, options.comparison], [options.image, options.mask]
    )
    image_files.rehearse(picture, options.output)
    image_files.check_place(options.comparison)
    for note in picture.notes:
        print(f"Note: {note}.")
    missing, layers = missing_pixels(options, picture), picture.layers()
    if picture.mode.endswith("A"):  # what is filled in is no longer erased
        picture.pixels[..., -1][missing] = picture.peak
    is_empty = picture.declared_empty() | ~np.isfinite(picture.colours)
    is_empty[missing] = False
    if is_empty.any():
        print(f"Leaving {is_empty.mean():.1%} of the samples as they are, since they hold no data.")
    for index in layers:
        image, observed, restored = restore_layer(
            options, picture, index, missing[index[:-1]], is_empty[index]
        )
        if index is layers[0]:
            views = {"before": observed, "after": restored}
            if options.simulate:
                scored = image.isfinite()
                views = {
                    f"{name}: {psnr(x[scored], image[scored]):.1f} dB": x
                    for name, x in views.items()
                }
                print("PSNR", ", ".join(views))
    image_files.write(picture, options.output)
    print(f"Wrote {options.output}")
    with image_files.failures_named(options.comparison):
        save_comparison(options.comparison, views)


def main(arguments=None):
    try:
        run(parse(arguments))
    except ImageError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
