"""The pictures that users bring to restore.py. tifffile and Pillow judge what it writes."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import image_files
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
        ("denoise float.tif -o out.png", "does not hold float32"),
        ("denoise stack.tif -o out.png", "does not hold a stack"),
        ("denoise nan.npy", "only NaN"),
        ("denoise unlike.tif", "2 images of unlike kinds"),
        ("inpaint in.png --mask in.png", "it is no mask"),
        ("denoise in.png -o in.png", "is an input"),
        ("denoise in.png -o link.png", "is an input"),
        ("denoise in.png -o out.jpg", "does not hold 16 bits"),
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
    np.save("nan.npy", np.full((8, 8), np.nan))
    for size in (8, 9):
        tifffile.imwrite("unlike.tif", np.zeros((size, 8), np.uint8), append=True)
    with pytest.raises(SystemExit, match=message) as stopped:
        restore.main(arguments.split())
    assert "\n" not in stopped.value.code
    assert (tmp_path / "in.png").read_bytes() == original


def restored(source, *options, task="denoise"):
    output = source.with_stem("out")
    restore.main([task, str(source), "-o", str(output), *options])
    return output


def assert_denoised(found, noisy, clean):
    assert (found.shape, found.dtype) == (noisy.shape, noisy.dtype)
    assert np.abs(found - clean).mean() < 0.6 * np.abs(noisy - clean).mean()


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("mode", ["L", "P", "RGBA", "CMYK"])
def test_uncompressed_tiffs_are_turned_upright(tmp_path, mode, orientation):
    image = Image.fromarray(quantised(NOISY, "RGBA", np.uint8)).convert("RGB").convert(mode)
    image.save(tmp_path / "in.tif", tiffinfo={274: orientation}, dpi=(100, 200))
    image.getexif()[274] = orientation
    expected = ImageOps.exif_transpose(image).convert("RGB" if mode == "P" else mode)
    picture = image_files.read(tmp_path / "in.tif")
    assert np.array_equal(picture.pixels, np.atleast_3d(expected))
    assert picture.dpi == ((100, 200) if orientation < 5 else (200, 100))


TIFFS = {
    "12 bits": (np.uint16, 4095, 0, np.s_[..., 0], {"bitspersample": 12}),
    "10-bit colour": (np.uint16, 1023, 0, np.s_[..., :3], {"bitspersample": 10}),
    "signed": (np.int16, 3000, -2000, np.s_[..., 0], {}),
    "float": (np.float32, 1e-3, 5e-2, np.s_[..., 0], {}),
    "large double": (np.float64, 100, 1e9, np.s_[..., 0], {}),
    "32 bits": (np.uint32, 1e6, 0, np.s_[..., 0], {}),
    "inverted": (np.uint8, 255, 0, np.s_[..., 0], {"photometric": "miniswhite"}),
    "four bands": (np.uint8, 255, 0, ..., {"photometric": "rgb", "extrasamples": [0]}),
    "two bands": (np.uint16, 9000, 0, np.s_[..., :2], {"photometric": 1, "planarconfig": 1}),
}


@pytest.mark.parametrize("name", TIFFS)
def test_a_tiff_keeps_its_values_tags_and_bands(tmp_path, name):
    dtype, scale, offset, channels, options = TIFFS[name]
    noisy, clean = ((scale * x + offset)[channels] for x in (NOISY, CLEAN))
    options = options | {"resolution": (40, 80), "resolutionunit": "centimeter", "iccprofile": b"x"}
    tifffile.imwrite(tmp_path / "in.tif", noisy.astype(dtype), **options)
    with (
        tifffile.TiffFile(tmp_path / "in.tif") as old,
        tifffile.TiffFile(restored(tmp_path / "in.tif")) as new,
    ):
        assert_denoised(new.asarray(), old.asarray(), clean)
        for tag in (
            "bitspersample",
            "photometric",
            "extrasamples",
            "resolution",
            "resolutionunit",
            "iccprofile",
        ):
            assert getattr(new.pages[0], tag) == getattr(old.pages[0], tag)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX", "spacing": 2.5}},
        {"ome": True, "metadata": {"axes": "TYX", "PhysicalSizeX": 2.5}},
        {"photometric": "minisblack", "metadata": None},
    ],
    ids=["one-header ImageJ", "OME", "pages"],
)
def test_a_stack_keeps_its_slices_and_spacing(tmp_path, options):
    noisy, clean = (np.moveaxis(9000 * x, -1, 0) for x in (NOISY, CLEAN))
    tifffile.imwrite(tmp_path / "in.tif", noisy.astype(np.uint16), **options)
    with tifffile.TiffFile(restored(tmp_path / "in.tif")) as file:
        assert_denoised(file.asarray(), noisy.astype(np.uint16), clean)
        assert ("2.5" in file.pages[0].description) == bool(options["metadata"])


def test_premultiplied_alpha_and_a_thumbnail(tmp_path, capsys):
    noisy, clean = (np.dstack([x[..., :3], np.ones(x.shape[:2])]) * 30000 for x in (NOISY, CLEAN))
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        file.write(np.zeros((4, 6, 3), np.uint8), subfiletype=1)
        file.write(noisy.astype(np.uint16), photometric="rgb", extrasamples=["assocalpha"])
    with tifffile.TiffFile(restored(tmp_path / "in.tif")) as file:
        assert_denoised(file.asarray(), noisy.astype(np.uint16), clean)
        assert file.pages[0].extrasamples == (1,)
    assert "thumbnail" in capsys.readouterr().out


@pytest.mark.parametrize(
    "view", [lambda x: x[..., 0], lambda x: x[..., :1], lambda x: x, np.transpose]
)
def test_arrays_keep_their_shape_and_range(tmp_path, view):
    np.save(tmp_path / "in.npy", view(50 * NOISY - 20))
    assert_denoised(
        np.load(restored(tmp_path / "in.npy")), view(50 * NOISY - 20), view(50 * CLEAN - 20)
    )


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
def test_photographs_keep_their_profile_and_pixel_size(tmp_path, suffix):
    source = save(tmp_path / f"in{suffix}", "RGB", icc_profile=b"profile", dpi=(300, 150))
    with Image.open(restored(source)) as image:
        assert image.info["icc_profile"] == b"profile"
        assert image.info["dpi"] == pytest.approx((300, 150), abs=0.1)


@pytest.mark.parametrize("marked_by", ["own alpha", "erased copy", "strokes", "NaN"])
def test_every_way_to_mark_missing_pixels(tmp_path, capsys, marked_by):
    clean, holes = np.dstack([CLEAN[..., :3], np.ones((24, 36))]), np.zeros((24, 36, 1))
    holes[12:18, 10:22] = 1
    erased = save(tmp_path / "erased.png", "RGBA", values=clean * (1 - holes))
    strokes = save(tmp_path / "strokes.png", "RGBA", values=holes.repeat(4, -1))
    damaged = save(tmp_path / "in.png", "RGB", values=clean * (1 - holes))
    np.save(tmp_path / "in.npy", np.where(holes, np.nan, clean[..., :3]))
    arguments = {
        "own alpha": [erased],
        "erased copy": [damaged, "--mask", str(erased)],
        "strokes": [damaged, "--mask", str(strokes)],
        "NaN": [tmp_path / "in.npy"],
    }[marked_by]
    picture = image_files.read(restored(*arguments, task="inpaint"))
    assert "Filling 8.3%" in capsys.readouterr().out
    np.testing.assert_allclose(
        picture.pixels / picture.peak, clean[..., : len(picture.mode)], atol=0.01
    )


HOLES = np.zeros((24, 36), bool)
HOLES[10:16, 22:30] = HOLES[3, 5] = HOLES[:, 0] = True


def task_options(task, folder):
    marks = np.zeros((24, 36), np.uint8)
    marks[16:19, 22:30] = 255  # beside a hole
    Image.fromarray(marks).save(folder / "mask.png")
    return ["--mask", str(folder / "mask.png")] if task == "inpaint" else []


@pytest.fixture
def no_comparison(monkeypatch):
    """Drawing it takes longer than restoring these small pictures."""
    monkeypatch.setattr(restore, "save_comparison", lambda *_: None)


@pytest.mark.usefixtures("no_comparison")
@pytest.mark.parametrize("task", ["denoise", "deblur", "inpaint"])
def test_no_data_comes_back_and_its_value_changes_nothing_else(tmp_path, task):
    results = []
    for value, sample in [("-3.40282e+38", np.finfo(np.float32).min), ("nan", np.nan), ("0", 0)]:
        heights = np.where(HOLES, sample, 100 * NOISY[..., 0]).astype(np.float32)
        tifffile.imwrite(tmp_path / "in.tif", heights, extratags=[(42113, "s", 0, value)])
        output = restored(tmp_path / "in.tif", *task_options(task, tmp_path), task=task)
        with tifffile.TiffFile(output) as file:
            assert file.pages[0].tags.valueof(42113) == value
            results.append(file.asarray())
        np.testing.assert_array_equal(results[-1][HOLES], heights[HOLES])
        np.testing.assert_array_equal(results[-1][~HOLES], results[0][~HOLES])
    assert results[0][16, 22:30].mean() == pytest.approx(25, abs=3)


@pytest.mark.parametrize("marker", [np.nan, -9999])
def test_denoising_spares_undeclared_holes(tmp_path, marker):
    np.save(tmp_path / "in.npy", np.where(HOLES, marker, NOISY[..., 0]))
    found = np.load(restored(tmp_path / "in.npy"))
    np.testing.assert_array_equal(found[HOLES], marker)
    assert_denoised(found[~HOLES], NOISY[~HOLES, 0], CLEAN[~HOLES, 0])


@pytest.mark.usefixtures("no_comparison")
def test_stripes_of_no_data_do_not_hide_the_noise(tmp_path):
    noisy = 1 + np.random.RandomState(0).randn(64, 64)
    noisy[np.arange(64) % 8 < 3] = np.nan
    np.save(tmp_path / "in.npy", noisy)
    assert np.nanstd(np.load(restored(tmp_path / "in.npy"))) < 0.5


@pytest.mark.usefixtures("no_comparison")
def test_dark_samples_do_not_become_holes_and_an_empty_slice_stays(tmp_path):
    dark = np.where(HOLES, 0, (255 * NOISY[..., 0] - 60).clip(1))
    stack = np.stack([0 * dark, dark]).astype(np.uint8)
    tifffile.imwrite(tmp_path / "in.tif", stack, extratags=[(42113, "s", 0, "0")])
    found = tifffile.imread(restored(tmp_path / "in.tif", task="deblur"))
    assert np.array_equal(found == 0, stack == 0)


@pytest.mark.usefixtures("no_comparison")
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_transparent_grey_is_no_data(tmp_path, dtype):
    noisy, clean = (quantised(x, "L", dtype)[..., 0] for x in (NOISY, CLEAN))
    Image.fromarray(noisy * ~HOLES).save(tmp_path / "in.png", transparency=0)
    found = image_files.read(restored(tmp_path / "in.png")).pixels
    assert not found[HOLES].any()
    assert_denoised(found[~HOLES, 0], noisy[~HOLES], clean[~HOLES].astype(float))


RAMP = np.outer([257, 100, 0], np.arange(256)).astype(np.uint16)


@pytest.mark.usefixtures("no_comparison")
@pytest.mark.parametrize(
    ("dtype", "kind"),
    [(np.uint8, "imagej"), (np.uint16, "imagej"), (np.uint8, "ome"), (np.uint8, "bigtiff")],
)
def test_intensities_keep_their_display_table(tmp_path, capsys, dtype, kind):
    noisy, clean = (quantised(x, "L", dtype)[..., 0] for x in (NOISY, CLEAN))
    tifffile.imwrite(tmp_path / "in.tif", noisy, colormap=RAMP, **{kind: True})
    with tifffile.TiffFile(restored(tmp_path / "in.tif")) as file:
        assert_denoised(file.asarray(), noisy, clean.astype(float))
        assert np.array_equal(file.pages[0].colormap, RAMP)
    assert "Note" not in capsys.readouterr().out


@pytest.mark.parametrize("colours", [2, 16, 256])
def test_a_true_palette_becomes_rgb(tmp_path, colours):
    image = Image.fromarray(quantised(NOISY, "RGB", np.uint8)).quantize(colours)
    image.save(tmp_path / "in.tif")
    assert np.array_equal(image_files.read(tmp_path / "in.tif").pixels, image.convert("RGB"))


def test_a_mask_is_read_as_its_table_shows_it(tmp_path):
    tifffile.imwrite(tmp_path / "mask.tif", np.uint8(255) * ~HOLES, colormap=RAMP[:, ::-1])
    assert np.array_equal(image_files.read_mask(tmp_path / "mask.tif"), HOLES)
