"""The files that users bring: images for restore.py, and LIBSVM files."""

import bz2
import gzip
import lzma

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import image_files
import libsvm_files
import restore

CLEAN = np.full((24, 36, 4), 0.25)
CLEAN[:8, :20] = [0.8, 0.6, 0.7, 0.5]
NOISY = (CLEAN + 0.04 * np.random.RandomState(0).randn(*CLEAN.shape)).clip(0, 1)


def quantised(values, mode, dtype):
    return (values[..., : len(mode)] * np.iinfo(dtype).max).round().astype(dtype)


def save(path, mode, dtype=np.uint8, values=NOISY, **options):
    pixels = quantised(values, mode, dtype)
    squeezed = pixels[..., 0] if mode == "L" else pixels
    if dtype == np.uint8:
        lossless = {"quality": 100, "subsampling": 0} if path.suffix == ".jpg" else {}
        Image.frombytes(mode, pixels.shape[1::-1], pixels.tobytes()).save(
            path, **lossless | options
        )
    elif path.suffix == ".png":
        path.write_bytes(imagecodecs.png_encode(squeezed))
    else:
        photometric = {"L": "minisblack", "R": "rgb", "C": "separated"}[mode[0]]
        extra = ["unassalpha"] * mode.endswith("A")
        tifffile.imwrite(path, squeezed, photometric=photometric, extrasamples=extra, **options)
    return path


KINDS = [
    *[
        (".png", mode, dtype)
        for mode in ("L", "LA", "RGB", "RGBA")
        for dtype in (np.uint8, np.uint16)
    ],
    *[(".tif", mode, dtype) for mode in ("L", "RGBA", "CMYK") for dtype in (np.uint8, np.uint16)],
    *[(".jpg", mode, np.uint8) for mode in ("L", "RGB", "CMYK")],
]


@pytest.mark.parametrize(("suffix", "mode", "dtype"), KINDS)
def test_denoising_keeps_the_kind_of_file(tmp_path, suffix, mode, dtype):
    source, output = save(tmp_path / f"in{suffix}", mode, dtype), tmp_path / f"out{suffix}"
    original = source.read_bytes()
    restore.main(["denoise", str(source), "-o", str(output)])
    result, colours = image_files.read(output), len(mode.removesuffix("A"))
    assert (result.mode, result.pixels.dtype) == (mode, dtype)
    assert np.abs(result.colours / result.peak - CLEAN[..., :colours]).mean() < 0.02
    assert np.array_equal(
        result.pixels[..., colours:], quantised(NOISY, mode, dtype)[..., colours:]
    )
    assert dtype == np.uint8 or (result.colours % 257).any()
    assert source.read_bytes() == original


def test_palettes_with_and_without_transparency(tmp_path):
    image = Image.fromarray(quantised(CLEAN, "RGB", np.uint8)).quantize(2)
    for options, mode in [({}, "RGB"), ({"transparency": 0}, "RGBA")]:
        image.save(tmp_path / "in.png", **options)
        picture = image_files.read(tmp_path / "in.png")
        assert picture.mode == mode
        assert np.array_equal(picture.colours, quantised(CLEAN, "RGB", np.uint8))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    with Image.open(save(tmp_path / "in.png", "RGB", exif=exif)) as image:
        expected = np.array(ImageOps.exif_transpose(image)) / 255
    for path in [
        save(tmp_path / "in.jpg", "RGB", exif=exif),
        save(tmp_path / "in.tif", "RGB", exif=exif),
        save(tmp_path / "deep.tif", "RGB", np.uint16, extratags=[(274, "H", 1, orientation)]),
    ]:
        picture = image_files.read(path)
        np.testing.assert_allclose(picture.pixels / picture.peak, expected, atol=0.02)


def test_inpainting_fills_only_what_the_mask_marks(tmp_path):
    holes = np.zeros_like(CLEAN)
    holes[12:18, 10:20] = 1
    source = save(tmp_path / "in.png", "RGB", values=np.maximum(CLEAN, holes))
    mask = save(tmp_path / "mask.png", "L", values=holes)
    restore.main(["inpaint", str(source), "--mask", str(mask), "-o", str(tmp_path / "out.png")])
    found = image_files.read(tmp_path / "out.png").pixels
    np.testing.assert_allclose(found, quantised(CLEAN, "RGB", np.uint8).astype(int), atol=1)


@pytest.mark.parametrize("task", ["denoise", "deblur", "inpaint"])
def test_simulated_damage_is_undone(tmp_path, capsys, task):
    source = save(tmp_path / "in.png", "RGB", values=CLEAN)
    restore.main([task, str(source), "--simulate", "-o", str(tmp_path / "out.png")])
    before, after = (float(part.split()[-1]) for part in capsys.readouterr().out.split(" dB")[:2])
    assert after > before + 3
    assert (tmp_path / "out_before_after.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("denoise missing.png", "cannot read"),
        ("denoise text.png", "cannot read"),
        ("denoise cut.png", "cannot read"),
        ("denoise huge.png", "over the limit of 25,000,000"),
        ("denoise float.tif", "float32"),
        ("denoise stack.tif", "2 frames"),
        ("denoise in.png -o in.png", "is an input"),
        ("denoise in.png -o link.png", "is an input"),
        ("denoise in.png -o out.jpg", "neither 16 bits"),
        ("denoise in.png -o out.gif", "must end in"),
        ("denoise in.png -o text.png/out.png", "cannot write"),
        ("inpaint in.png", "needs --mask"),
        ("inpaint in.png --mask small.png", "not the image's"),
    ],
)
def test_bad_images_get_one_line(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    original = save(tmp_path / "in.png", "RGB", np.uint16).read_bytes()
    (tmp_path / "text.png").write_text("not an image")
    (tmp_path / "cut.png").write_bytes(original[:500])
    (tmp_path / "link.png").symlink_to("in.png")
    Image.new("1", (6000, 5000)).save("huge.png")
    Image.new("L", (3, 3)).save("small.png")
    tifffile.imwrite("float.tif", np.zeros((8, 8), np.float32))
    tifffile.imwrite("stack.tif", np.zeros((2, 8, 8), np.uint8))
    with pytest.raises(SystemExit, match=message) as stopped:
        restore.main(arguments.split())
    assert "\n" not in stopped.value.code
    assert (tmp_path / "in.png").read_bytes() == original


TEXT = "+1 1:0.5 3:2\n-1 2:1\n+1 3:-1e-1\n"


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.replace("-1 ", "0 ").encode(),
        TEXT.replace("+1 ", "2 ").replace("-1 ", "1 ").encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode(),
        TEXT.encode("utf-16"),
        f"# a comment\n\n{TEXT}\n".encode(),
        *(module.compress(TEXT.encode("utf-8-sig")) for module in (gzip, bz2, lzma)),
    ],
    ids=range(10),
)
def test_libsvm_variants(tmp_path, data):
    (tmp_path / "data").write_bytes(data)
    features, labels = libsvm_files.read(tmp_path / "data")
    assert features.toarray().tolist() == [[0.5, 0, 2], [0, 1, 0], [0, 0, -0.1]]
    assert labels.tolist() == [1, -1, 1]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TEXT.replace("2:1", "2:1,5").encode(), "line 2"),
        (TEXT.replace("-1e-1", "nan").encode(), "line 3"),
        (TEXT.replace("1:0.5", "4:0.5").encode(), "line 1"),
        (b"label,a,b\n1,2,3\n", "line 1"),
        (f"{TEXT}3 1:1\n".encode(), "two distinct labels, but has 3"),
        (b"", "two distinct labels"),
        (b"1\n0\n", "no features"),
        (gzip.compress(TEXT.encode())[:-9], "cannot read"),
    ],
    ids=range(8),
)
def test_malformed_libsvm_files(tmp_path, data, message):
    (tmp_path / "data").write_bytes(data)
    with pytest.raises(libsvm_files.LibsvmError, match=message):
        libsvm_files.read(tmp_path / "data")
