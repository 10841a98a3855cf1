"""A restored picture has its source's pixel size, or none; never another."""

import re

import numpy as np
import pytest
import tifffile
from PIL import Image

import image_files
import restore

GREY = np.arange(320, dtype=np.uint8).reshape(16, 20)
TURNED = [(274, "H", 1, 6, True)]


def converted(folder):
    picture = image_files.read(folder / "in.tif")
    image_files.rehearse(picture, folder / "out.tif")
    image_files.write(picture, folder / "out.tif")
    with tifffile.TiffFile(folder / "out.tif") as file:
        return picture, file.pages[0].description, [series.shape for series in file.series]


def test_each_image_of_an_ome_tiff_keeps_its_own_size(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.tif", ome=True) as writer:
        for size in (0.125, 0.5):
            writer.write(GREY, metadata={"PhysicalSizeX": size, "PhysicalSizeXUnit": "µm"})
    _, text, shapes = converted(tmp_path)
    assert re.findall(r'PhysicalSizeX="(.*?)"', text) == ["0.125", "0.5"]
    assert (shapes, text.count("µm")) == ([GREY.shape] * 2, 2)


def test_turning_a_picture_upright_turns_its_pixel_size(tmp_path):
    metadata = {"PhysicalSizeX": 1.5, "PhysicalSizeY": 2.5}
    tifffile.imwrite(tmp_path / "in.tif", GREY, ome=True, metadata=metadata, extratags=TURNED)
    _, text, shapes = converted(tmp_path)
    assert shapes == [GREY.T.shape]
    assert 'PhysicalSizeX="2.5"' in text


def test_metadata_in_another_file_is_said_to_be_left(tmp_path):
    text = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><BinaryOnly/></OME>'
    tifffile.imwrite(tmp_path / "in.tif", GREY, description=text, metadata=None)
    picture, text, _ = converted(tmp_path)
    assert "pixel size" in picture.notes[0]
    assert "Physical" not in text


def test_a_micro_sign_is_written_as_imagej_writes_it(tmp_path):
    text = "ImageJ=1.11a\nunit=µm\n".encode("latin-1")
    tifffile.imwrite(tmp_path / "in.tif", GREY, description=text, metadata=None)
    assert r"unit=\u00B5m" in converted(tmp_path)[1]


def test_an_output_that_cannot_be_written_is_found_before_the_work(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "in.tif", GREY)
    monkeypatch.setattr(restore, "restore", lambda *_: pytest.fail("it began to restore"))
    with pytest.raises(SystemExit, match="cannot write"):
        restore.main(
            ["denoise", str(tmp_path / "in.tif"), "--output", str(tmp_path / "in.tif/a.tif")]
        )


@pytest.mark.parametrize(
    ("dpi", "holders"), [(300, "jpg png"), (2e5, "png"), (1.5, "png"), (2e8, ""), (0.04, "")]
)
@pytest.mark.parametrize("suffix", ["jpg", "png"])
def test_a_size_that_the_format_cannot_hold_is_left_out_and_noted(dpi, holders, suffix, tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", GREY, resolution=(dpi, dpi), resolutionunit="inch")
    picture, path = image_files.read(tmp_path / "in.tif"), tmp_path / f"out.{suffix}"
    image_files.rehearse(picture, path)
    image_files.write(picture, path)
    expected = pytest.approx((dpi, dpi), rel=0.01) if suffix in holders else None
    with Image.open(path) as written:
        assert written.info.get("dpi") == expected
    assert any("pixel size" in note for note in picture.notes) == (expected is None)
