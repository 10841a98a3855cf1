"""Metadata either reaches the file that restore.py writes, or is named in one note."""

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

import image_files
from picture import ImageError

GREY = np.arange(320, dtype=np.uint8).reshape(16, 20)
MAP = [
    (33550, "d", 3, (10.0, 10.0, 0.0)),
    (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)),
    (42112, "s", 0, "<GDALMetadata>°C</GDALMetadata>".encode()),
]


def not_copied(source, output):
    picture = image_files.read(source)
    image_files.rehearse(picture, output)
    image_files.write(picture, output)
    assert len(picture.notes) <= 1
    return picture.notes[0].partition(": ")[2].split(", ") if picture.notes else []


@pytest.mark.parametrize("source", ["in.png", "in.jpg", "in.tif"])
@pytest.mark.parametrize("output", ["out.png", "out.jpg", "out.tif"])
def test_no_note_if_all_is_kept(tmp_path, source, output):
    Image.fromarray(GREY).save(tmp_path / source, dpi=(300, 300), icc_profile=b"profile")
    assert not_copied(tmp_path / source, tmp_path / output) == []


def test_a_png_keeps_its_gamma_and_the_rest_is_listed(tmp_path):
    source, chunks = tmp_path / "in.png", PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", (50_000).to_bytes(4, "big"))
    chunks.add(b"owNs", b"private", after_idat=True)
    chunks.add_text("Author", "someone")
    Image.fromarray(GREY).save(source, pnginfo=chunks)
    assert not_copied(source, tmp_path / "out.png") == ["owNs", "text Author"]
    with Image.open(tmp_path / "out.png") as image:
        assert image.info["gamma"] == 0.5
    assert "gamma" in not_copied(source, tmp_path / "out.tif")


def test_a_jpegs_segments_are_listed(tmp_path):
    exif = Image.Exif()
    exif[271] = "a camera"
    Image.fromarray(GREY).save(tmp_path / "in.jpg", exif=exif, comment="a remark")
    assert not_copied(tmp_path / "in.jpg", tmp_path / "out.jpg") == ["comment", "EXIF"]


def test_a_tiff_keeps_its_place_on_the_map_and_the_rest_is_listed(tmp_path):
    source, output = tmp_path / "in.tif", tmp_path / "out.tif"
    tags = [*MAP, (700, "B", 4, b"<x/>"), (65001, "H", 1, 7)]
    tifffile.imwrite(source, GREY, byteorder=">", description="a survey", extratags=tags)
    assert not_copied(source, output) == ["description", "TIFF tag 65001", "XMP"]
    with tifffile.TiffFile(source) as old, tifffile.TiffFile(output) as new:
        for code, *_ in MAP:
            assert new.pages[0].tags[code].value == old.pages[0].tags[code].value


def test_a_turned_picture_loses_its_place_on_the_map(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", GREY, extratags=[*MAP, (274, "H", 1, 3)])
    assert "map position and pixel size" in not_copied(tmp_path / "in.tif", tmp_path / "out.tif")


def test_a_hyperstack_keeps_its_axes_calibration_and_colours(tmp_path):
    source, output = tmp_path / "in.tif", tmp_path / "out.tif"
    stack = np.arange(12 * 320, dtype=np.uint16).reshape(2, 3, 2, 16, 20)
    metadata = {"axes": "TZCYX", "mode": "composite", "cf": 0, "c0": -32768, "c1": 1, "Info": "µ"}
    metadata |= {"LUTs": [np.full((3, 256), k, np.uint8) for k in (1, 2)], "Ranges": (0, 9, 0, 8)}
    tifffile.imwrite(source, stack, imagej=True, byteorder=">", metadata=metadata)
    assert not_copied(source, output) == []
    with tifffile.TiffFile(source) as old, tifffile.TiffFile(output) as new:
        np.testing.assert_equal(new.imagej_metadata, old.imagej_metadata)
        assert np.array_equal(new.asarray(), stack)


@pytest.mark.parametrize("slices", [1, 2])
def test_imagej_colour_of_48_bits_keeps_its_unit(tmp_path, slices):
    source, output = tmp_path / "in.tif", tmp_path / "out.tif"
    pixels = np.arange(slices * 960, dtype=np.uint16).reshape(slices, 16, 20, 3).squeeze()
    text = f"ImageJ=1.54f\nimages={slices}\nslices={slices}\nunit=mm\n"
    tifffile.imwrite(source, pixels, photometric="rgb", description=text, metadata=None)
    assert not_copied(source, output) == []
    with tifffile.TiffFile(output) as file:
        assert np.array_equal(file.asarray(), pixels)
        assert file.imagej_metadata["unit"] == "mm"


def test_imagej_colour_may_be_stored_in_planes(tmp_path):
    planes = np.arange(960, dtype=np.uint16).reshape(3, 16, 20)
    options = {"photometric": "rgb", "planarconfig": "separate", "metadata": None}
    text = "ImageJ=1.54f\nimages=3\nchannels=3\n"
    tifffile.imwrite(tmp_path / "in.tif", planes, description=text, **options)
    assert not_copied(tmp_path / "in.tif", tmp_path / "out.tif") == []
    assert np.array_equal(tifffile.imread(tmp_path / "out.tif"), np.moveaxis(planes, 0, -1))


def test_what_an_ome_file_loses_is_listed(tmp_path):
    source = tmp_path / "in.tif"
    metadata = {"Name": "cell", "PhysicalSizeX": 0.5, "Channel": {"Name": ["DAPI"]}}
    tifffile.imwrite(source, GREY, ome=True, metadata=metadata)
    assert not_copied(source, tmp_path / "out.tif") == ["OME Channel Name", "OME Image Name"]
    assert "OME pixel size" in not_copied(source, tmp_path / "out.png")


@pytest.mark.parametrize(
    ("name", "shape"), [("a.jpg", (65_501, 1)), ("a.jpg", (1, 65_501)), ("a.png", (1, 1_000_001))]
)
def test_a_side_too_long_for_the_format_is_refused(tmp_path, name, shape):
    np.save(tmp_path / "in.npy", np.zeros(shape, np.uint8))
    with pytest.raises(ImageError, match=r"pixels a side; use \.tif"):
        not_copied(tmp_path / "in.npy", tmp_path / name)
