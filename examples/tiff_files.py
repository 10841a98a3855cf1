"""One reader and one writer for every kind of TIFF."""

from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from picture import ImageError, Picture, check_size

_MODES = {
    PHOTOMETRIC.MINISWHITE: "L",
    PHOTOMETRIC.MINISBLACK: "L",
    PHOTOMETRIC.PALETTE: "L",
    PHOTOMETRIC.RGB: "RGB",
    PHOTOMETRIC.SEPARATED: "CMYK",
}
_PER_INCH = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54}
_IMAGEJ_KEYS = ("spacing", "unit", "yunit", "zunit", "finterval", "tunit", "fps", "mode")


def read(path):
    with tifffile.TiffFile(path) as file:
        images = [
            series for series in file.series if not series.keyframe.is_reduced
        ] or file.series[:1]
        first, page = images[0], images[0].keyframe
        if (
            len({(series.shape, series.dtype, series.keyframe.photometric) for series in images})
            > 1
        ):
            raise ImageError(f"it holds {len(images)} images of unlike kinds; save one by itself")
        sizes = [size for size, axis in zip(first.shape, first.axes, strict=True) if axis != "S"]
        check_size(*sizes, *[len(images)] * (len(images) > 1))
        mode = _mode(page)
        pixels = np.stack([series.asarray() for series in images])
        pixels, axes = (pixels, f"Q{first.axes}") if len(images) > 1 else (pixels[0], first.axes)
        if page.samplesperpixel == 1:
            pixels = pixels[..., None] if axes[-1] != "S" else pixels
        elif "S" in axes:
            pixels = np.moveaxis(pixels, axes.index("S"), -1)
        axes = axes.replace("S", "")
        if pixels.shape[-3:] != (page.imagelength, page.imagewidth, len(mode)):
            raise ImageError(f"its axes, {first.axes} of {first.shape}, are not those of images")
        picture = Picture(pixels, mode, page.tags.valueof("InterColorProfile"))
        picture.is_premultiplied = EXTRASAMPLE.ASSOCALPHA in page.extrasamples
        _interpret_samples(picture, page)
        picture.turn_upright(page.tags.valueof("Orientation"))
        _keep_scale(picture, file, images, axes)
        if len(file.series) > len(images) or first.is_pyramidal:
            picture.notes.append("its thumbnails are not copied")
        return picture


def _mode(page):
    is_jpeg = page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    mode = "RGB" if is_jpeg else _MODES.get(page.photometric)
    if mode is None or page.samplesperpixel < len(mode):
        raise ImageError("its colours are not grey, a palette, RGB or CMYK; convert it")
    if page.dtype is None or page.dtype.kind not in "buif" or type(page.bitspersample) is not int:
        raise ImageError(f"its samples are {page.dtype}; save them as real numbers of one size")
    extras = "".join("X" if kind == EXTRASAMPLE.UNSPECIFIED else "A" for kind in page.extrasamples)
    if "A" in extras[:-1]:
        raise ImageError("its alpha is not its last band; reorder the bands")
    return mode + extras.rjust(page.samplesperpixel - len(mode), "X")


def _interpret_samples(picture, page):
    """Undo palettes and inversion, and note depths that no dtype has."""
    pixels, bits = picture.pixels, page.bitspersample
    if page.photometric == PHOTOMETRIC.PALETTE:
        table = page.colormap.T if bits > 8 or page.colormap.max() < 256 else page.colormap.T >> 8
        colours = table[pixels[..., 0].astype(int)].astype(np.uint16 if bits > 8 else np.uint8)
        picture.pixels = np.concatenate([colours, pixels[..., 1:]], -1)
        picture.mode = picture.mode.replace("L", "RGB")
        picture.notes.append("its palette becomes RGB")
    elif bits < 8:
        picture.pixels = (pixels * (255 / (2**bits - 1))).round().astype(np.uint8)
        picture.notes.append(f"its {bits}-bit samples become 8-bit")
    elif bits < 8 * pixels.itemsize and pixels.dtype.kind != "f":
        if pixels.dtype.kind == "i":
            raise ImageError(f"its samples are signed and have {bits} bits; save it with 16")
        picture.bits = bits
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        if picture.pixels.dtype.kind == "u":
            picture.pixels[..., 0] = picture.peak - picture.pixels[..., 0]
        picture.tiff_options["photometric"] = "miniswhite"


def _keep_scale(picture, file, images, axes):
    page = images[0].keyframe
    order = -1 if page.tags.valueof("Orientation", 1) >= 5 else 1
    if "XResolution" in page.tags and min(page.resolution) > 0:
        resolution, unit = page.resolution[::order], page.resolutionunit
        picture.tiff_options |= {"resolution": resolution, "resolutionunit": unit}
        if unit in _PER_INCH:
            picture.dpi = tuple(_PER_INCH[unit] * dots for dots in resolution)
    metadata = {"axes": axes + "S" * (len(picture.mode) > 1)}
    picture.tiff_options["metadata"] = metadata
    if file.is_imagej and set(axes) <= set("TZCYX"):
        scale = _imagej_scale(file.imagej_metadata, is_turned=order < 0)
        picture.tiff_options |= {"imagej": True, "metadata": metadata | scale}
    elif file.is_ome:
        scales = _ome_scales(file, images, is_turned=order < 0)
        own_axes = metadata["axes"][len(images) > 1 :]
        if scales and set(own_axes) <= set("TZCYXS"):
            each = [{"axes": own_axes} | scale for scale in scales]
            picture.tiff_options |= {"ome": True, "metadata": each}
        else:
            picture.notes.append("its OME metadata, with any pixel size, is not copied")


def _imagej_scale(metadata, is_turned):
    scale = {key: value for key, value in metadata.items() if key in _IMAGEJ_KEYS}
    if is_turned and {"unit", "yunit"} <= scale.keys():
        scale |= {"unit": scale["yunit"], "yunit": scale["unit"]}
        scale.setdefault("zunit", metadata["unit"])
    return {key: _escaped(x) if isinstance(x, str) else x for key, x in scale.items()}


def _escaped(text):
    """A TIFF's description is ASCII. ImageJ reads these escapes."""
    return "".join(char if char.isascii() else f"\\u{ord(char):04X}" for char in text)


def _ome_scales(file, images, is_turned):
    """One for each of the images; none if the file does not say which is whose."""
    try:
        described = ElementTree.fromstring(file.ome_metadata).findall("{*}Image/{*}Pixels")
    except ElementTree.ParseError:
        return []
    swap = str.maketrans("XY", "YX") if is_turned else {}
    scales = [
        {
            key.translate(swap): value
            for key, value in pixels.items()
            if key.startswith(("Physical", "TimeIncr"))
        }
        for pixels in described
    ]
    if len(scales) == len(file.series):
        return [
            scale for scale, series in zip(scales, file.series, strict=True) if series in images
        ]
    return scales[:1] * len(images) if all(scale == scales[0] for scale in scales) else []


def write(picture, file):
    pixels, mode = picture.pixels, picture.mode
    options = {"photometric": {"L": "minisblack", "R": "rgb", "C": "separated"}[mode[0]]}
    options |= {"resolution": picture.dpi, "resolutionunit": picture.dpi and "inch"}
    options |= picture.tiff_options
    if options["photometric"] == "miniswhite" and pixels.dtype.kind == "u":
        pixels = np.concatenate([picture.peak - pixels[..., :1], pixels[..., 1:]], -1)
    alpha = "assocalpha" if picture.is_premultiplied else "unassalpha"
    options |= {
        "planarconfig": None if mode == "L" else "contig",
        "extrasamples": ["unspecified"] * mode.count("X") + [alpha] * mode.endswith("A") or None,
        "bitspersample": picture.bits,
        "iccprofile": picture.profile,
    }
    pixels = np.ascontiguousarray(pixels[..., 0] if mode == "L" else pixels)
    if not options.pop("ome", False):
        tifffile.imwrite(file, pixels, **options)
        return
    described = options.pop("metadata")
    with tifffile.TiffWriter(file, ome=True) as writer:
        images = pixels if len(described) > 1 else [pixels]
        for image, metadata in zip(images, described, strict=True):
            writer.write(image, metadata=dict(metadata), **options)
