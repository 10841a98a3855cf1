"""Read and write PNG, JPEG and TIFF files, keeping their bit depth, alpha and colour profile."""

import contextlib
import io
import logging
import warnings
from dataclasses import dataclass

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image, ImageOps

MOST_PIXELS = 25_000_000
FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}

# For each EXIF orientation: whether to mirror, and then how many quarter turns to make.
_UPRIGHT = {2: (1, 0), 3: (0, 2), 4: (1, 2), 5: (1, 1), 6: (0, 3), 7: (1, 3), 8: (0, 1)}
_PILLOW_MODES = {"1": "L", "L": "L", "LA": "L", "CMYK": "CMYK"}  # all others become RGB


class ImageError(Exception):
    """A problem with a user's file, said in one line."""


@dataclass
class Picture:
    pixels: np.ndarray  # upright; rows, columns and channels, as uint8 or uint16
    mode: str  # L, RGB or CMYK, followed by A if the last channel is alpha
    profile: bytes | None = None

    @property
    def colours(self):
        return self.pixels[..., : len(self.mode.removesuffix("A"))]

    @property
    def peak(self):
        return np.iinfo(self.pixels.dtype).max


def read(path):
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    try:
        with open(path, "rb") as file:
            header = file.read(26)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            deep_tiff = _read_deep_tiff(path) if header[:2] in (b"II", b"MM") else None
            return deep_tiff or _read_with_pillow(path, header)
    except ImageError as error:
        raise ImageError(f"{path}: {error}") from None
    except Image.DecompressionBombError:
        raise ImageError(f"{path}: over the limit of {MOST_PIXELS:,} pixels; shrink it") from None
    except Exception as error:  # each decoder has its own exceptions
        reason = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise ImageError(
            f"{path}: cannot read it as a PNG, JPEG or TIFF image ({reason})"
        ) from None


def _check_size(width, height, frames):
    if width * height > MOST_PIXELS:
        raise ImageError(
            f"{width} x {height} is over the limit of {MOST_PIXELS:,} pixels; shrink it"
        )
    if frames > 1:
        raise ImageError(f"it holds {frames} frames; save the one you want by itself")


def _upright(pixels, orientation):
    mirror, turns = _UPRIGHT.get(orientation, (0, 0))
    return np.rot90(pixels[:, ::-1] if mirror else pixels, turns)


def _read_with_pillow(path, header):
    with Image.open(path, formats=["PNG", "JPEG", "TIFF"]) as image:
        # A phone's JPEG may carry a second frame, a depth or gain map.
        _check_size(*image.size, 1 if image.format == "MPO" else getattr(image, "n_frames", 1))
        profile = image.info.get("icc_profile")
        if image.format == "PNG" and header[24] == 16:  # Pillow would cut colour to 8 bits
            orientation = image.getexif().get(ExifTags.Base.Orientation)
            pixels = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
            mode = ["L", "LA", "RGB", "RGBA"][pixels.shape[2] - 1]
            return Picture(_upright(pixels, orientation), mode, profile)
        mode = _PILLOW_MODES.get(image.mode, "RGB") + "A" * image.has_transparency_data
        pixels = np.atleast_3d(ImageOps.exif_transpose(image).convert(mode))
        return Picture(pixels, mode, None if image.mode == "LAB" else profile)


def _read_deep_tiff(path):
    """A TIFF of more than 8 bits, or `None`."""
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        _check_size(page.imagewidth, page.imagelength, len(file.pages))
        if page.dtype in (np.uint8, np.bool_):
            return None
        if page.dtype != np.uint16:
            raise ImageError(f"its samples are {page.dtype}; save it as 8 or 16-bit unsigned")
        mode = {0: "L", 1: "L", 2: "RGB", 5: "CMYK"}.get(page.photometric)
        pixels = np.moveaxis(page.asarray(), 0, -1) if page.axes[0] == "S" else page.asarray()
        pixels = np.atleast_3d(pixels)
        if mode is None or pixels.ndim > 3 or pixels.shape[2] - len(mode) not in (0, 1):
            raise ImageError("its channels are not grey, RGB or CMYK; convert it")
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            pixels[..., 0] = 2**page.bitspersample - 1 - pixels[..., 0]
        mode += "A" * (pixels.shape[2] - len(mode))
        upright = _upright(pixels, page.tags.valueof("Orientation"))
        return Picture(upright, mode, page.tags.valueof("InterColorProfile"))


def check_writable(picture, path):
    """Raise if the format that `path` names would lose part of the picture."""
    kind, deep = FORMATS.get(path.suffix.lower()), picture.peak > 255
    if kind is None:
        raise ImageError(f"{path}: the name must end in one of {', '.join(FORMATS)}")
    if kind == "JPEG" and (deep or picture.mode.endswith("A")):
        raise ImageError(f"{path}: JPEG holds neither 16 bits nor alpha; use .png or .tif")
    if kind == "PNG" and picture.mode.startswith("CMYK"):
        raise ImageError(f"{path}: PNG does not hold CMYK; use .tif or .jpg")
    if path.is_dir():
        raise ImageError(f"{path}: this is a folder; name a file")


def write(picture, path):
    check_writable(picture, path)
    kind, encoded = FORMATS[path.suffix.lower()], io.BytesIO()
    pixels = np.ascontiguousarray(picture.pixels[..., 0] if picture.mode == "L" else picture.pixels)
    if kind == "TIFF":
        photometric = {"L": "minisblack", "R": "rgb", "C": "separated"}[picture.mode[0]]
        alpha = ["unassalpha"] if picture.mode.endswith("A") else None
        tifffile.imwrite(
            encoded, pixels, photometric=photometric, extrasamples=alpha, iccprofile=picture.profile
        )
    elif picture.peak > 255:
        encoded.write(imagecodecs.png_encode(pixels))
    else:
        image = Image.frombytes(picture.mode, pixels.shape[1::-1], pixels.tobytes())
        image.save(encoded, kind, quality=95, subsampling=0, icc_profile=picture.profile)
    with failures_named(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(encoded.getvalue())


@contextlib.contextmanager
def failures_named(path):
    try:
        yield
    except OSError as error:
        raise ImageError(f"{path}: cannot write it ({error.strerror})") from None
