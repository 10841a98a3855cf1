"""Read and write PNG, JPEG, TIFF and NumPy files. What cannot be kept is refused, or noted."""

import contextlib
import io
import logging
import struct
import tempfile
import warnings
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image

import metadata
import png_chunks
import tiff_files
from picture import MOST_PIXELS, ImageError, Picture, check_size

FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}
FORMATS[".npy"] = "NPY"

_PILLOW_MODES = {"1": "L", "L": "L", "LA": "L", "CMYK": "CMYK"}  # all others become RGB
_DENSITIES = {"JPEG": (1, 2**16 - 1), "PNG": (1 / 0.0254, 2**31 - 1)}  # inches a unit; most dots
_LONGEST_SIDES = {"JPEG": 65_500, "PNG": 1_000_000}  # the limits of libjpeg and libpng
_COLOUR_CHUNKS = ("gAMA", "cHRM", "sRGB", "cICP")  # they say what light a sample stands for


def read(path):
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    try:
        with open(path, "rb") as file:
            header = file.read(26)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if header[1:6] == b"NUMPY":
                return _read_array(path)
            is_tiff = header[:2] in (b"II", b"MM")
            picture = tiff_files.read(path) if is_tiff else _read_photo(path, header)
            with open(path, "rb") as file:
                picture.metadata_names = metadata.names(file)
            return picture
    except ImageError as error:
        raise ImageError(f"{path}: {error}") from None
    except Image.DecompressionBombError:
        raise ImageError(f"{path}: over the limit of {MOST_PIXELS:,} pixels; shrink it") from None
    except Exception as error:  # each decoder has its own exceptions
        reason = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise ImageError(f"{path}: cannot read it as PNG, JPEG, TIFF or NumPy ({reason})") from None


def _read_array(path):
    """A last axis of up to four entries holds channels; axes before the rows make a stack."""
    array = np.load(path, mmap_mode="r")
    if array.ndim < 2 or array.dtype.kind not in "buif" or not array.size:
        raise ImageError(f"it holds {array.dtype} of shape {array.shape}, which is no real image")
    has_channels = array.ndim > 2 and array.shape[-1] <= 4
    pixels = array if has_channels else array[..., None]
    check_size(*pixels.shape[:-1])
    mode = ["L", "LX", "RGB", "RGBX"][pixels.shape[-1] - 1]
    if array.dtype == bool:
        return Picture(np.uint8(255) * pixels, mode, notes=["its 1-bit samples become 8-bit"])
    picture = Picture(np.array(pixels, pixels.dtype.newbyteorder("=")), mode)
    picture.keeps_channel_axis = has_channels
    return picture


def _read_photo(path, header):
    with Image.open(path, formats=["PNG", "JPEG"]) as image:
        check_size(*image.size)
        # A phone's JPEG may carry a second frame, a depth or gain map.
        if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:
            raise ImageError(f"it holds {image.n_frames} frames; save it as a TIFF stack")
        if image.format == "PNG" and header[24] == 16:  # Pillow would cut colour to 8 bits
            pixels = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
            mode = ["L", "LA", "RGB", "RGBA"][pixels.shape[2] - 1]
        else:
            mode = _PILLOW_MODES.get(image.mode, "RGB") + "A" * image.has_transparency_data
            pixels = np.atleast_3d(np.array(image.convert(mode)))
        picture = Picture(pixels, mode, image.info.get("icc_profile"), image.info.get("dpi"))
        picture.dpi = tuple(map(float, picture.dpi)) if min(picture.dpi or [0]) > 0 else None
        picture.notes += ["its palette becomes RGB"] * (image.mode == "P")
        if image.format == "PNG":
            with open(path, "rb") as file:
                chunks = dict(png_chunks.read(file))
            picture.png_chunks = {kind: chunks[kind] for kind in _COLOUR_CHUNKS if kind in chunks}
        return picture.turn_upright(image.getexif().get(ExifTags.Base.Orientation))


def check_writable(picture, path):
    """Raise if the format that `path` names would lose part of the picture."""
    kind, pixels, mode = FORMATS.get(path.suffix.lower()), picture.pixels, picture.mode
    if kind is None:
        raise ImageError(f"{path}: the name must end in one of {', '.join(FORMATS)}")
    if path.is_dir():
        raise ImageError(f"{path}: this is a folder; name a file")
    if kind not in ("PNG", "JPEG"):
        return
    longest = _LONGEST_SIDES[kind]
    lacks = {
        f"more than {longest:,} pixels a side": max(pixels.shape[-3:-1]) > longest,
        "a stack": pixels.ndim > 3,
        f"{pixels.dtype} samples": pixels.dtype not in (np.uint8, np.uint16),
        f"{picture.bits}-bit samples": picture.bits,
        "extra bands": "X" in mode,
        "premultiplied alpha": picture.is_premultiplied,
        "CMYK": kind == "PNG" and mode.startswith("CMYK"),
        "16 bits": kind == "JPEG" and pixels.dtype == np.uint16,
        "alpha": kind == "JPEG" and mode.endswith("A"),
    }
    lost = [what for what, is_lost in lacks.items() if is_lost]
    if lost:
        raise ImageError(f"{path}: {kind} does not hold {' or '.join(lost)}; use .tif")


def rehearse(picture, path):
    """Fail now, and not after the restoration, if it cannot be written; and note what is lost."""
    written = metadata.names(io.BytesIO(_encoded(picture, path)))
    if lost := sorted(picture.metadata_names - written, key=str.lower):
        picture.notes.append(f"this metadata is not copied: {', '.join(lost)}")
    check_place(path)


def check_place(path):
    with failures_named(path):
        if path.exists():
            path.open("ab").close()
        else:
            folder = next(parent for parent in path.absolute().parents if parent.exists())
            tempfile.TemporaryFile(dir=folder).close()


def check_not_inputs(outputs, inputs):
    for output in filter(Path.exists, outputs):
        if any(source and source.exists() and output.samefile(source) for source in inputs):
            raise ImageError(f"{output}: this is an input; choose another --output")


def write(picture, path):
    encoded = _encoded(picture, path)
    with failures_named(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(encoded)


def _encoded(picture, path):
    check_writable(picture, path)
    kind, encoded = FORMATS[path.suffix.lower()], io.BytesIO()
    is_flat = picture.mode == "L" and not (kind == "NPY" and picture.keeps_channel_axis)
    pixels = np.ascontiguousarray(picture.pixels[..., 0] if is_flat else picture.pixels)
    if kind == "TIFF":
        try:
            tiff_files.write(picture, encoded)
        except ValueError as error:
            raise ImageError(f"{path}: TIFF cannot hold it ({error}); use .npy") from None
    elif kind == "NPY":
        np.save(encoded, pixels)
    elif kind == "PNG":
        encoded.write(png_chunks.added(imagecodecs.png_encode(pixels), _png_chunks(picture)))
    else:
        image = Image.frombytes(picture.mode, pixels.shape[1::-1], pixels.tobytes())
        options = {"icc_profile": picture.profile, "dpi": _density(picture, kind) or (0, 0)}
        image.save(encoded, kind, quality=95, subsampling=0, **options)
    return encoded.getvalue()


def _density(picture, kind):
    """The pixel size in the format's whole numbers, or `None` if those would make it another."""
    inches, limit = _DENSITIES[kind]
    exact = [dots * inches for dots in picture.dpi or ()]
    fits = all(dots <= limit and abs(round(dots) - dots) <= dots / 100 for dots in exact)
    return tuple(map(round, exact)) if exact and fits else None


def _png_chunks(picture):
    chunks = dict(picture.png_chunks)
    if picture.profile:
        chunks["iCCP"] = b"ICC\0\0" + zlib.compress(picture.profile)
    if density := _density(picture, "PNG"):
        chunks["pHYs"] = struct.pack(">IIB", *density, 1)
    return chunks


def read_mask(path):
    """Where pixels are missing: white on black, strokes on a clear layer, or erased areas."""
    mask = read(path)
    shown = mask.colours if mask.display_table is None else mask.display_table[mask.pixels[..., 0]]
    levels = shown.max(-1) / max(shown.max(), 1e-30)
    is_clear = mask.pixels[..., -1] < mask.peak / 2 if mask.mode.endswith("A") else False
    if np.any(is_clear):
        are_strokes = 0.5 < is_clear.mean() < 1 and np.ptp(levels[~is_clear]) < 0.1
        return ~is_clear if are_strokes else is_clear
    if ((levels > 0.2) & (levels < 0.8)).mean() > 0.25:
        raise ImageError(
            f"{path}: it is no mask; paint the missing pixels white on black, or erase them"
        )
    return levels > 0.5


@contextlib.contextmanager
def failures_named(path):
    try:
        yield
    except OSError as error:
        raise ImageError(f"{path}: cannot write it ({error.strerror})") from None
