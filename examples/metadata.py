"""Name the metadata that a file holds. What an input has and its output lacks was not copied."""

import contextlib
import json
import re
from xml.etree import ElementTree

import tifffile
from PIL import Image

import png_chunks

# These only say how the samples are stored, or are looked into separately.
_LAYOUT = re.compile(
    "IHDR|PLTE|IDAT|tRNS|JFIF|Adobe|"
    "NewSubfileType|SubfileType|ImageWidth|ImageLength|ImageDepth|BitsPerSample|"
    "SamplesPerPixel|SampleFormat|ExtraSamples|PhotometricInterpretation|InkSet|"
    "PlanarConfiguration|FillOrder|Orientation|Compression|Predictor|PageNumber|SubIFDs|"
    "StripOffsets|StripByteCounts|RowsPerStrip|T4Options|T6Options|JPEGTables|"
    "TileWidth|TileLength|TileDepth|TileOffsets|TileByteCounts|"
    "YCbCrSubSampling|YCbCrPositioning|YCbCrCoefficients|ReferenceBlackWhite|"
    "XResolution|YResolution|ResolutionUnit|ImageDescription|"
    "IJMetadata|IJMetadataByteCounts"
)
IMAGEJ_LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack"}
_OME_LAYOUT = re.compile(
    r"(OME|TiffData|UUID) .*|.* ID|LightPath |Channel SamplesPerPixel|"
    r"Pixels (Size.|Type|DimensionOrder|BigEndian|Interleaved)"
)

# One thing has one name in every format. Whatever is not here goes by its format's own name.
_SPELLINGS = {
    "colour profile": "iCCP|ICC_PROFILE|InterColorProfile",
    "colour table": "ColorMap",
    "comment": "COM",
    "EXIF": "eXIf|Exif|ExifTag",
    "further frames": "MPF",
    "gamma": "gAMA",
    "map position and pixel size": "Model(PixelScale|Tiepoint|Transformation)Tag",
    "map projection": r"Geo\w+Tag",
    "no-data value": "GDAL_NODATA",
    "OME companion file with any pixel size": "OME BinaryOnly.*",
    "OME pixel size": "OME Pixels PhysicalSize.*",
    "pixel size": "pHYs",
    "XMP": r"text XML:com\.adobe\.xmp|http://ns\.adobe\.com/x.*",
}


def names(file):
    """The names of the metadata in a file that is open at its start."""
    start = file.read(8)
    file.seek(0)
    if start[:2] in (b"II", b"MM"):
        found = _in_tiff(file)
    elif start == png_chunks.SIGNATURE:
        found = _in_png(file)
    elif start[:2] == b"\xff\xd8":
        found = _in_jpeg(file)
    else:
        found = []
    return {_plain(name) for name in found if not _LAYOUT.fullmatch(name)}


def _plain(name):
    for plain, spellings in _SPELLINGS.items():
        if re.fullmatch(spellings, name):
            return plain
    return "".join(filter(str.isprintable, name))


def _identifier(data):
    """The word that opens a PNG text chunk or a JPEG segment."""
    return data[:80].partition(b"\0")[0].decode("latin-1")


def _in_png(file):
    for kind, data in png_chunks.read(file):
        yield f"text {_identifier(data)}" if kind in ("tEXt", "zTXt", "iTXt") else kind


def _in_jpeg(file):
    with Image.open(file) as image:
        if "dpi" in image.info or len(set(image.info.get("jfif_density", ()))) > 1:
            yield "pixel size"
        for marker, data in image.applist:
            identifier = _identifier(data)
            is_named = marker != "COM" and re.fullmatch(r"[ -~]{3,40}", identifier)
            yield identifier if is_named else marker


def _in_tiff(file):
    with tifffile.TiffFile(file) as tiff:
        if tiff.pages.first.subifds:
            yield "thumbnails"
        for page in tiff.pages:
            page = page.aspage()
            yield from ["thumbnails"] if page.is_reduced else _in_page(page)
        for key in tiff.imagej_metadata or {}:
            if key not in IMAGEJ_LAYOUT:
                yield f"ImageJ {key.lower()}"


def _in_page(page):
    is_scaled = page.resolution != (1, 1) or page.resolutionunit != tifffile.RESUNIT.NONE
    if "XResolution" in page.tags and is_scaled:
        yield "pixel size"
    for tag in page.tags:
        if tag.name == "ImageDescription":
            yield from _in_description(str(tag.value))
        elif tag.name != "Software" or tag.value != "tifffile.py":  # as every output says
            yield f"TIFF tag {tag.code}" if tag.name.isdigit() else tag.name


def _in_description(text):
    if not text or text.startswith(("ImageJ=", "SCIFIO=")):
        return []
    with contextlib.suppress(ValueError, ElementTree.ParseError):
        if text.startswith('{"shape":'):
            keys = json.loads(text).keys() - {"shape", "axes", "truncated"}
            return [f"description {key}" for key in keys]
        if text.rstrip().endswith("OME>"):
            return list(_in_ome(ElementTree.fromstring(text)))
    return ["description"]


def _in_ome(root):
    for element in root.iter():
        kind = element.tag.rpartition("}")[2]
        fields = dict(element.attrib)
        if (element.text or "").strip() or not (fields or len(element)):
            fields[""] = element.text or ""  # the element itself is the information
        for key, value in fields.items():
            name = f"{kind} {key.rpartition('}')[2]}"
            is_placeholder = re.fullmatch(r"Image\d+", value)
            if not is_placeholder and not _OME_LAYOUT.fullmatch(name):
                yield f"OME {name.strip()}"
