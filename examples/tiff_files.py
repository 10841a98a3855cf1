"""One reader and one writer for every kind of TIFF."""

import math
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from metadata import IMAGEJ_LAYOUT
from picture import ImageError, Picture, check_size

_MODES = {
    PHOTOMETRIC.MINISWHITE: "L",
    PHOTOMETRIC.MINISBLACK: "L",
    PHOTOMETRIC.PALETTE: "L",
    PHOTOMETRIC.RGB: "RGB",
    PHOTOMETRIC.SEPARATED: "CMYK",
}
_BYTE_ORDER = "<"
_PER_INCH = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54}
# GeoTIFF's tags, and a satellite's camera model. They are wrong once the picture is turned.
_MAP_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_COLOUR_TABLE, _GDAL_METADATA, _NO_DATA = 320, 42112, 42113  # GDAL's holds scales and offsets
_IMAGEJ_PLACES = {"xorigin", "yorigin", "ROI", "Overlays"}  # also wrong once it is turned
_IMAGEJ_BINARY = {"Info", "Labels", "Ranges", "LUTs", "Plot", "ROI", "Overlays", "Properties"}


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
        if page.samplesperpixel > 1 and "S" not in axes:  # ImageJ calls colour planes channels
            axes = axes.replace("C", "S")
        if page.samplesperpixel == 1:
            pixels = pixels[..., None] if axes[-1] != "S" else pixels
        elif "S" in axes:
            pixels = np.moveaxis(pixels, axes.index("S"), -1)
        axes = axes.replace("S", "")
        if pixels.shape[-3:] != (page.imagelength, page.imagewidth, len(mode)):
            raise ImageError(f"its axes, {first.axes} of {first.shape}, are not those of images")
        picture = Picture(pixels, mode, page.tags.valueof("InterColorProfile"))
        picture.is_premultiplied = EXTRASAMPLE.ASSOCALPHA in page.extrasamples
        picture.no_data = _no_data(page, pixels)
        if page.photometric == PHOTOMETRIC.PALETTE:
            _interpret_table(picture, page, is_measured=file.is_imagej or file.is_ome)
        else:
            _interpret_samples(picture, page)
        picture.turn_upright(page.tags.valueof("Orientation"))
        _keep_tags(picture, page)
        _keep_scale(picture, file, images, axes)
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


def _no_data(page, samples):
    """tifffile's own `nodata` is 0 both where none is declared and where it cannot read it."""
    try:
        value = float(str(page.tags.valueof(_NO_DATA)).replace(",", "."))
    except ValueError:
        return None
    if page.dtype.kind != "f":
        return int(value) if value.is_integer() else None
    # Some programs declare the type's extreme with too few digits, as -3.40282e+38.
    extreme = math.copysign(np.finfo(page.dtype).max, value)
    if math.isclose(value, extreme, rel_tol=1e-5) and (samples == extreme).any():
        return extreme
    return float(page.dtype.type(value))


def _interpret_table(picture, page, is_measured):
    """Keep intensities that a table only displays. Make RGB of the indices into a palette."""
    pixels, bits, table = picture.pixels, page.bitspersample, page.colormap.T
    if bits <= 8:
        table = (table if table.max() < 256 else table >> 8).astype(np.uint8)
    if picture.mode == "L" and bits in (8, 16) and _shows_intensities(table, pixels, is_measured):
        picture.display_table = table
        picture.tiff_options |= {"photometric": "palette", "colormap": page.colormap}
        return
    picture.pixels = np.concatenate([table[pixels[..., 0].astype(int)], pixels[..., 1:]], -1)
    picture.mode = picture.mode.replace("L", "RGB")
    is_listed = picture.no_data is not None and 0 <= picture.no_data < len(table)
    picture.no_data = table[picture.no_data] if is_listed else None
    picture.notes.append("its palette becomes RGB")


def _shows_intensities(table, samples, is_measured):
    """TIFF stores both kinds alike. But a display table is a ramp, where a palette jumps about."""
    if is_measured and samples.ndim > 3:
        return True
    used = table[int(samples.min()) : int(samples.max()) + 1] / np.iinfo(table.dtype).max
    travel = np.abs(np.diff(used, axis=0)).sum(0).max()
    has_small_steps = travel <= (len(used) - 1) / 16
    seldom_turns = travel <= 6 * np.ptp(used, axis=0).max()
    is_unpadded = len(np.unique(table, axis=0)) > 128
    return has_small_steps and seldom_turns and (is_measured or is_unpadded)


def _interpret_samples(picture, page):
    """Undo inversion, and note depths that no dtype has."""
    pixels, bits = picture.pixels, page.bitspersample
    if bits < 8:
        if picture.no_data is not None:
            picture.no_data = round(picture.no_data * 255 / (2**bits - 1))
        picture.pixels = (pixels * (255 / (2**bits - 1))).round().astype(np.uint8)
        picture.notes.append(f"its {bits}-bit samples become 8-bit")
    elif bits < 8 * pixels.itemsize and pixels.dtype.kind != "f":
        if pixels.dtype.kind == "i":
            raise ImageError(f"its samples are signed and have {bits} bits; save it with 16")
        picture.bits = bits
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        if picture.pixels.dtype.kind == "u":
            picture.pixels[..., 0] = picture.peak - picture.pixels[..., 0]
            if picture.no_data is not None:
                picture.no_data = picture.peak - picture.no_data
        picture.tiff_options["photometric"] = "miniswhite"


def _is_upright(page):
    return page.tags.valueof("Orientation", 1) == 1


def _keep_tags(picture, page):
    """Copy the tags that give the samples their meaning, as far as they are still true."""
    codes = list(_MAP_TAGS) if _is_upright(page) else []
    is_palette = page.photometric == PHOTOMETRIC.PALETTE
    if picture.display_table is not None or (page.bitspersample >= 8 and not is_palette):
        codes += [_GDAL_METADATA, _NO_DATA]
    if not is_palette:  # ImageJ gives grey samples of over 8 bits a table too
        codes.append(_COLOUR_TABLE)
    copies = picture.tiff_options["extratags"] = []
    for tag in page.tags:
        if tag.code in codes:
            value = tag.value.encode() if isinstance(tag.value, str) else tag.value
            value = value if isinstance(value, bytes) else np.ravel(value).tolist()
            is_for_first_page = tag.code in _MAP_TAGS
            copies.append((tag.code, tag.dtype, tag.count, value, is_for_first_page))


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
        _keep_imagej(picture, file.imagej_metadata, page, metadata["axes"])
    elif file.is_ome:
        scales = _ome_scales(file, images, is_turned=order < 0)
        own_axes = metadata["axes"][len(images) > 1 :]
        if scales and set(own_axes) <= set("TZCYXS"):
            each = [{"axes": own_axes} | scale for scale in scales]
            picture.tiff_options |= {"ome": True, "metadata": each}


def _keep_imagej(picture, metadata, page, axes):
    """tifffile's ImageJ writer refuses some samples that ImageJ writes, such as 48-bit RGB."""
    dropped = IMAGEJ_LAYOUT if _is_upright(page) else IMAGEJ_LAYOUT | _IMAGEJ_PLACES
    kept = {key: value for key, value in metadata.items() if key not in dropped}
    if page.tags.valueof("Orientation", 1) >= 5 and {"unit", "yunit"} <= kept.keys():
        kept |= {"unit": metadata["yunit"], "yunit": metadata["unit"]}
        kept.setdefault("zunit", metadata["unit"])
    binary = {key: kept.pop(key) for key in _IMAGEJ_BINARY & kept.keys()}
    shape = picture.pixels.shape[: len(axes)]
    try:
        description = tifffile.imagej_description(shape, axes)
    except ValueError:  # no hyperstack has these axes, so it becomes a plain TIFF
        return
    fields = dict(line.split("=") for line in description.splitlines())
    for key, value in kept.items():
        fields[key] = str(value).lower() if isinstance(value, bool) else value
    description = "".join(f"{key}={value}\n" for key, value in fields.items())
    picture.tiff_options |= {"description": _escaped(description), "metadata": None}
    picture.tiff_options["extratags"] += tifffile.imagej_metadata_tag(binary, _BYTE_ORDER)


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
        tifffile.imwrite(file, pixels, byteorder=_BYTE_ORDER, **options)
        return
    described = options.pop("metadata")
    with tifffile.TiffWriter(file, ome=True) as writer:
        images = pixels if len(described) > 1 else [pixels]
        for image, metadata in zip(images, described, strict=True):
            writer.write(image, metadata=dict(metadata), **options)
