"""How often `denoise` does harm with its automatic weight, on mixed scenes, sizes and noises.

Usage: python benchmarks/mixed_inputs.py [count]

The rules were designed on the first set. The second has other scenes, noises and units.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.spatial
import skimage.data
from PIL import Image, ImageDraw, ImageFont

from torch_apda import denoise

HARM = 1.15  # the error after, over the error before
CLEAN = 1e-3  # of the scene's range: the error that stands in for none
SIDES = [32, 48, 64, 96, 128, 192, 256, 384, 512, 1024]
SIDE_ODDS = np.array([4, 4, 10, 6, 10, 4, 6, 2, 2, 0.5])
LEVELS = [0, 0.001, 0.003, 0.01, 0.03, 0.06, 0.12, 0.25]  # of a scene that runs from 0 to 1
LEVEL_ODDS = np.array([1, 1, 2, 2, 2, 1, 1, 0.5])


class Case(NamedTuple):
    scene: str
    noise: str
    level: float
    truth: np.ndarray
    noisy: np.ndarray
    channel_dim: int | None


def stock_picture(random, side, names, mode="L"):
    """One of scikit-image's: shrunk, or cropped with its own grain."""
    image = Image.fromarray(getattr(skimage.data, random.choice(names))()).convert(mode)
    if side < min(image.size) and random.random() < 0.3:
        left, top = (random.integers(size - side) for size in image.size)
        return np.array(image.crop((left, top, left + side, top + side))) / 255
    scale = min(side / min(image.size), 1)
    sizes = [round(scale * size) for size in image.size]
    bands = [band.convert("F").resize(sizes, Image.BICUBIC) for band in image.split()]
    return np.stack(bands, -1).squeeze().clip(0, 255) / 255


def photograph(random, side):
    names = ["camera", "astronaut", "coins", "clock", "rocket", "moon", "chelsea", "coffee", "cell"]
    return stock_picture(random, side, names)


def colour_photograph(random, side):
    names = ["astronaut", "chelsea", "coffee", "rocket", "immunohistochemistry"]
    return stock_picture(random, side, names, "RGB")


def texture(random, side):
    return stock_picture(random, side, ["grass", "gravel", "brick"])


def text(random, side):
    paper, ink = [(255, 0), (230, 30), (20, 240)][random.integers(3)]
    page, height = Image.new("L", (side, side), paper), int(random.integers(8, 22))
    pen, letters = ImageDraw.Draw(page), list("etaoinshrdlucmfwypTHE0123     ")
    pen.fontmode = random.choice(["L", "L", "1"])
    for row in range(2, side, round(height * random.uniform(1.1, 2))):
        line = "".join(random.choice(letters, side // 3))
        pen.text((3, row), line, ink, ImageFont.load_default(height))
    return np.array(page) / 255


def chart(random, side):
    """Spokes, rings, bars or squares, down to the finest that the pixels can show."""
    y, x = np.mgrid[:side, :side] - side / 2 + 0.3
    period = random.integers(1, 9)
    waves = [
        np.sin(random.integers(12, 72) * np.arctan2(y, x)) * (np.hypot(y, x) < 0.47 * side),
        np.cos(random.uniform(0.5, 3) * (x**2 + y**2) / side),
        np.sin(np.pi * np.where(y > 0, x, y) / (1 + (x + side / 2) * 5 // side)),
        (-1.0) ** (x // period + y // period),
    ][random.integers(4)]
    return 0.5 + random.choice([0.3, 0.5]) * (np.sign(waves) if random.random() < 0.5 else waves)


def phantom(random, side):
    image = Image.fromarray(skimage.data.shepp_logan_phantom().astype(np.float32))
    return np.array(image.resize((side, side), random.choice([Image.NEAREST, Image.BILINEAR])))


def stars(random, side):
    count = max(int(side**2 * 10 ** random.uniform(-3.3, -1.3)), 3)
    field = np.zeros((side, side))
    field[tuple(random.integers(side, size=(2, count)))] = 10 ** random.uniform(-1.5, 0, count)
    field = scipy.ndimage.gaussian_filter(field, random.choice([0, 0.7, 1.2, 2]))
    return field / field.max() + random.choice([0, 0.02])


def blobs(random, side, ndim=2):
    places, field = np.indices([side] * ndim).T / side, 0
    for _ in range(random.integers(1, 8)):
        radii = np.linalg.norm(places - random.uniform(0.2, 0.8, ndim), axis=-1)
        profile = (radii / random.uniform(0.05, 0.3)) ** random.choice([2, 4, 12])
        field = field + random.uniform(0.2, 1) * np.exp(-profile)
    return field / field.max() + 0.01


def random_field(random, side):
    """Clouds or terrain, whose spectrum falls as a power of the frequency."""
    radii = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2)) + 1 / side
    white = np.fft.fft2(random.normal(size=(side, side)))
    return unit_range(np.fft.ifft2(white / radii ** random.uniform(1, 2.5)).real)


def signal(random, side):
    length = 8 * side
    time, is_event = np.linspace(0, 1, length), random.random(length) < random.uniform(0.01, 0.05)
    events = random.normal(size=length) * is_event
    shapes = [
        events.cumsum(),
        scipy.ndimage.gaussian_filter1d(abs(events), random.uniform(0.3, 3)),
        np.sin(2 * np.pi * random.uniform(2, length / 12) * time),
        np.sin(random.uniform(0.1, 1) * length * time**2),
        np.sin(9 * time) + (time > 0.4) - abs(3 * time - 2),
    ]
    return unit_range(shapes[random.integers(5)])


def volume(random, side):
    side = round(6 * side ** (1 / 3))
    if random.random() < 0.5:
        return blobs(random, side, 3)
    pores = scipy.ndimage.gaussian_filter(random.normal(size=[side] * 3), random.uniform(1, 4)) > 0
    return 0.2 + 0.6 * scipy.ndimage.gaussian_filter(1.0 * pores, random.choice([0, 0.7]))


def other_picture(random, side):
    names = ["page", "text", "microaneurysms", "retina", "hubble_deep_field", "logo", "colorwheel"]
    return stock_picture(random, side, names, random.choice(["L", "RGB"]))


def line_drawing(random, side):
    zoom = int(random.choice([1, 3]))
    page = Image.new("L", (zoom * side, zoom * side), 255)
    pen = ImageDraw.Draw(page)
    for _ in range(random.integers(5, side)):
        corners = np.sort(random.integers(zoom * side, size=(2, 2)), 0).ravel().tolist()
        [pen.line, pen.ellipse, pen.rectangle][random.integers(3)](corners, width=zoom)
        pen.ink = int(random.integers(160))
    return np.array(page.reduce(zoom)) / 255


def code(random, side):
    """A bar code, a matrix code or a halftone."""
    cell, (y, x) = random.integers(1, 7), np.mgrid[:side, :side]
    bits, screen = random.random((side, side)) < 0.5, np.sin(x + y) * np.sin(x - y)
    marks = [bits[0, x // cell], bits[y // cell, x // cell], screen > 2 * x / side - 1]
    return 0.1 + 0.8 * scipy.ndimage.gaussian_filter(1.0 * marks[cell % 3], random.choice([0, 0.6]))


def grains(random, side, ndim=2):
    seeds = random.uniform(0, side, (max(int((side / random.uniform(5, 30)) ** ndim), 3), ndim))
    nearest = scipy.spatial.KDTree(seeds).query(np.indices([side] * ndim).T)[1]
    return random.random(len(seeds))[nearest]


def ramp(random, side):
    y, x = np.mgrid[:side, :side] / side
    return unit_range([x + 0.3 * y, np.hypot(x - 0.4, y - 0.5), np.floor(16 * x) + y][side % 5 % 3])


def filaments(random, side):
    field = scipy.ndimage.gaussian_filter(random.normal(size=(side, side)), random.uniform(3, 12))
    return 0.03 + np.exp(-((field / field.std() / random.uniform(0.05, 0.3)) ** 2))


def weave(random, side):
    y, x = np.mgrid[:side, :side] * random.uniform(0.3, 2)
    return unit_range(np.sin(x + np.sin(y / 7)) * np.cos(y + 0.2 * x) + blobs(random, side))


def mask(random, side):
    return 1.0 * (random_field(random, side) > 0.5)


def recording(random, side):
    """A pulse train, a telegraph signal or a decaying ring."""
    time, period = np.arange(12 * side), random.uniform(15, 150)
    shapes = [
        np.exp(-((time % period - 6) ** 2) / 4) + 0.2 * np.sin(time / 60),
        (random.random(len(time)) < 2 / period).cumsum() % 2,
        np.exp(-4 * time / len(time)) * np.sin(20 * time / period),
    ]
    return unit_range(shapes[random.integers(3)])


def stack(random, side):
    side = round(7 * side ** (1 / 3))
    beads = scipy.ndimage.gaussian_filter(1.0 * (random.random([side] * 3) < 2e-3), [2, 1, 1])
    return grains(random, side, 3) if random.random() < 0.5 else 0.02 + unit_range(beads)


def unit_range(values):
    return (values - values.min()) / (np.ptp(values) or 1)


SCENES = [
    photograph, photograph, colour_photograph, texture, text, chart, phantom, stars, blobs,
    random_field, signal, volume,
]  # fmt: skip
NOISES = ["white", "white", "correlated", "photons", "photons and read", "8-bit", "16-bit"]
OTHER_SCENES = [
    other_picture, other_picture, line_drawing, code, grains, ramp, filaments, weave, mask,
    recording, stack,
]  # fmt: skip
OTHER_NOISES = ["other units", "uniform", "heavy tails", "speckle", "sensor", "correlated", "8-bit"]
SETS = {"first": (SCENES, NOISES), "second": (OTHER_SCENES, OTHER_NOISES)}


def with_noise(random, truth, noise, level, channel_dim):
    """The truth and the data, both in the data's units. Integers are rounded and clipped."""
    white = random.normal(size=truth.shape)
    if noise == "correlated":
        widths = np.full(truth.ndim, random.uniform(0.5, 1.2))
        widths[-1] *= channel_dim is None
        blurred = scipy.ndimage.gaussian_filter(white, widths)
        return truth, truth + level * blurred / blurred.std()
    if noise.startswith("photons") and level:
        counts = truth.clip(0) * truth.mean() / level**2
        read = 0.5 * np.sqrt(counts.mean()) * white if "read" in noise else 0
        return counts, (random.poisson(counts) + read).astype(np.float32)
    if noise == "other units":
        unit, offset = 10 ** random.uniform(-9, 9), random.uniform(-100, 100)
        return unit * (truth + offset), unit * (truth + offset + level * white)
    if noise == "sensor" and level:
        counts = truth * truth.mean() / level**2
        gain = min(2.3, 6e4 / counts.max())
        data = 100 + gain * (random.poisson(counts) + 1.5 * white)
        return 100 + gain * counts, data.round().clip(0, 65535).astype(np.uint16)
    if noise == "speckle":
        white *= truth / truth.mean()
    if noise == "uniform":
        white = random.uniform(-1, 1, truth.shape) * 3**0.5
    if noise == "heavy tails":
        white = random.laplace(size=truth.shape) / 2**0.5
    if noise.endswith("bit"):
        top, dtype = (255, np.uint8) if noise == "8-bit" else (65535, np.uint16)
        truth = top * truth.clip(0, 1)
        return truth, (truth + top * level * white).round().clip(0, top).astype(dtype)
    return truth, (truth + level * white).astype(np.float32)


def mixed_input(seed, scenes, noises):
    random, scene = np.random.default_rng(seed), scenes[seed % len(scenes)]
    truth = scene(random, int(random.choice(SIDES, p=SIDE_ODDS / SIDE_ODDS.sum()))).astype(float)
    channel_dim = -1 if truth.ndim == 3 and truth.shape[-1] == 3 else None
    noise, level = (
        str(random.choice(noises)),
        random.choice(LEVELS, p=LEVEL_ODDS / LEVEL_ODDS.sum()),
    )
    pair = with_noise(random, truth, noise, level, channel_dim)
    return Case(scene.__name__.replace("_", " "), noise, float(level), *pair, channel_dim)


def error_ratio(case):
    """The error after denoising over that before, and whether there was a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = denoise(case.noisy, channel_dim=case.channel_dim, tol=1e-2)
    before, after = (np.sqrt(np.mean((x - case.truth) ** 2)) for x in (case.noisy, result))
    span = np.ptp(case.truth) or 1
    is_clean = before < CLEAN * span / 100
    return max(after / (CLEAN * span), 1) if is_clean else after / before, bool(caught)


def main():
    count = int(sys.argv[1]) if sys.argv[1:] else 600
    print("| set | harmed | warned | gain where the noise is 3% or more |\n|---|---|---|---|")
    for title, kinds in SETS.items():
        cases = (mixed_input(seed, *kinds) for seed in range(count))
        ratios, warned, levels = np.array([(*error_ratio(x), x.level) for x in cases]).T
        gain = -20 * np.log10(ratios[levels >= 0.03]).mean()
        print(f"| {title} | {np.mean(ratios > HARM):.1%} | {warned.mean():.0%} | {gain:.1f} dB |")


if __name__ == "__main__":
    main()
